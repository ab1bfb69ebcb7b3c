"""Install what the tests need in the checkout's .venv, and run them. Arguments go to pytest.

python scripts/check.py
python scripts/check.py tests/core/cases -k matpower -n 0
"""

import os
import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("varplan needs Python 3.11 or later, and this is " + sys.version.split()[0] + ".")

from environment import PYTEST, ROOT, hand_over, prepare

if __name__ == "__main__":
    prepare("test")
    os.chdir(ROOT)
    # The tests already fill every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    hand_over("python", *PYTEST, *sys.argv[1:])
