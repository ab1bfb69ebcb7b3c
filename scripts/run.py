"""Install varplan in the checkout's .venv if need be, and run it.

python scripts/run.py optimize ieee14 --preset classic
"""

import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("varplan needs Python 3.11 or later, and this is " + sys.version.split()[0] + ".")

from environment import hand_over, prepare

if __name__ == "__main__":
    prepare()
    hand_over("varplan", *sys.argv[1:])
