"""Run `varplan plan` with no options on the built-in and public feeders, and print a table.

    python scripts/plan_table.py [NAME...] [--out FOLDER] [--workers N]

Each plan is solved again as a user would: the feeder's master, then banks.dss, in plain OpenDSS.
The exit code is 1 if a run fails, its verdict is `hold`, or that solve gives other figures.
"""

import os
import sys
from importlib.util import find_spec

from environment import hand_over, prepare

if __name__ == "__main__":
    if not (find_spec("varplan") and find_spec("psutil")):
        prepare("test")
        hand_over("python", __file__, *sys.argv[1:])

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from benchmarks.plans import main

    sys.exit(main())
