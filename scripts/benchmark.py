"""Measure varplan against its targets, and print a Markdown table. A miss gives exit code 1.

python scripts/benchmark.py [NAME...] [--quick]
"""

import os
import sys
from importlib.util import find_spec

from environment import hand_over, prepare

if __name__ == "__main__":
    if not (find_spec("varplan") and find_spec("psutil")):
        prepare("test")
        hand_over("python", __file__, *sys.argv[1:])

    # As the varplan command does, and before NumPy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from benchmarks.table import main

    sys.exit(main())
