"""Make docs/report.png again: the verdict of `varplan plan demo`, and its map.

Needs Playwright, and Chromium on PATH, in VARPLAN_CHROMIUM or from `playwright install chromium`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "report.png"
STUDY = ("plan", "demo")
EXCERPT = """
main > :not(#recommendation, #map), #map :is(h2, .note, #readout)
  { display: none }
body { padding: 20px 24px 8px }
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=PICTURE)
    picture = parser.parse_args().out
    program = os.environ.get("VARPLAN_CHROMIUM") or shutil.which("chromium")
    with tempfile.TemporaryDirectory() as scratch:
        run = Path(scratch) / "run"
        subprocess.run([sys.executable, "-m", "varplan", *STUDY, "--out", run], check=True)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=program)
            page = browser.new_page(viewport={"width": 1000, "height": 600})
            page.goto((run / "report.html").as_uri())
            page.add_style_tag(content=EXCERPT)
            page.screenshot(path=picture, full_page=True)
            browser.close()
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
