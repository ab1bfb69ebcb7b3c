"""The `varplan` command.

Each command imports the work that it does only when it runs, so that --help answers at once.
"""

import io
import os
import sys
from typing import Annotated

import typer

from varplan.cli.evaluate import evaluate
from varplan.cli.experiment import experiment
from varplan.cli.failures import guarded, report
from varplan.cli.fleet import fleet
from varplan.cli.inspect import inspect
from varplan.cli.optimize import optimize
from varplan.cli.plan import MORE_OPTIONS, plan
from varplan.cli.rerun import rerun
from varplan.cli.translate import translate

app = typer.Typer(
    name="varplan",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"varplan {version('varplan')}")
        raise typer.Exit


@app.callback()
def varplan(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Where to put capacitor banks, how large, and how to switch them, checked in OpenDSS.

    Examples:

    \b
    varplan plan Master.dss --out plan
    varplan plan demo
    varplan optimize ieee14 --preset classic
    """


app.command(epilog=MORE_OPTIONS)(guarded(plan))
for command in (inspect, optimize, evaluate, translate, rerun, experiment, fleet):
    app.command()(guarded(command))


def run() -> None:
    # The algebra here is small: more threads only fight the engine processes for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        # On Windows, Click would match a bus pattern such as sub* against the files at hand.
        app(prog_name="varplan", windows_expand_args=False)
    except (Exception, KeyboardInterrupt) as error:
        sys.exit(report(error))
