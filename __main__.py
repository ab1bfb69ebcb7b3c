"""`python -m varplan`, for a machine on which `varplan` is not on the PATH."""

from varplan.cli.main import run

if __name__ == "__main__":
    run()
