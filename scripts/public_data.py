"""Download the public test systems, about 10 MB, into public-data/ in the checkout.

    python scripts/public_data.py [--out FOLDER]

Each file comes from a pinned commit, and must match its line of public_data.sha256. The tests and
the benchmarks then find the folder, unless there is a ../shared/data, which comes first.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote
from urllib.request import urlopen

from environment import ROOT

DOWNLOADS = ROOT / "public-data"
_BESIDE = ROOT.parent / "shared" / "data"
DATA = _BESIDE if _BESIDE.is_dir() else DOWNLOADS
"""Where the tests and the benchmarks look."""


class Source(NamedTuple):
    """Where the files under `place`, a folder or one file, come from."""

    place: str
    url: str
    terms: str


def _github(repository: str, commit: str, folder: str) -> str:
    return f"https://raw.githubusercontent.com/{repository}/{commit}/{folder}/"


SOURCES = (
    Source(
        "opendss/",
        _github(
            "dss-extensions/electricdss-tst",
            "3b208397160213cae4a9e2d0a7d1aa3528ce26e1",
            "Version8/Distrib",
        ),
        "BSD; copyright EPRI and the DSS-Extensions contributors",
    ),
    Source(
        "matpower/",
        _github("MATPOWER/matpower", "95d5a6fabb663167cf7eaff7f67acb41cddbad94", "data"),
        "each file's header names its authors",
    ),
    Source(
        "utility/bdgd-ULAS628/",
        _github("ArthurGS97/bdgd2dss", "7f11d0a", "Exemplos/ULAS628"),
        "MIT",
    ),
    Source(
        "utility/smart-ds-rural/",
        _github(
            "NREL/disco",
            "041b717",
            "tests/data/upgrade-models/sb10_p1rhs25_1247_trans_301/p1rdt12732/OpenDSS",
        ),
        "BSD",
    ),
    Source(
        "utility/cre21/",
        _github(
            "Team-Nando/Tutorial-DERHostingCapacity-4-MonteCarlo_MV-LV", "ccadf79", "Network-CRE21"
        ),
        "BSD",
    ),
    Source(
        "utility/iowa-240/",
        _github(
            "caltech-netlab/acnportal-experiments",
            "593f5dc",
            "examples/3-Grid-Impacts/3.2-Iowa-Feeder-with-EV-and-Solar-OpenDSS/iowa_dist_feeder",
        ),
        "BSD",
    ),
    *(
        Source(
            f"cdf/ieee{buses}cdf.txt",
            f"https://labs.ece.uw.edu/pstca/pf{buses}/ieee{buses}cdf.txt",
            "the University of Washington's Power Systems Test Case Archive, by R. Christie",
        )
        for buses in (14, 30, 118)
    ),
)


def reference() -> dict[str, Any]:
    """Right answers from independent solvers, and the best plans known, each with its method."""
    return json.loads((ROOT / "tests" / "data" / "reference.json").read_bytes())


def digest(content: bytes) -> str:
    """Line ends do not count, since git may change them."""
    return hashlib.sha256(content.replace(b"\r", b"")).hexdigest()


def pinned_digests() -> dict[str, str]:
    lines = Path(__file__).with_suffix(".sha256").read_text(encoding="utf-8").splitlines()
    return {name: pinned for pinned, name in (line.split("  ", 1) for line in lines)}


def url_of(name: str, sources: Sequence[Source] = SOURCES) -> str:
    source = next(source for source in sources if name.startswith(source.place))
    return source.url + quote(name.removeprefix(source.place))


def own_tables() -> dict[str, str]:
    """The two tables that are nobody's download."""
    values = reference()
    day = [f"{multiplier:.2f}" for multiplier in values["day"]["multipliers"]]
    costs = values["benchmark_catalog"]["annual_cost"]
    catalog = [f"{kvar},{cost:.2f}" for kvar, cost in costs.items()]
    return {
        "day.csv": "\n".join(["multiplier", *day, ""]),
        "benchmark-catalog.csv": "\n".join(["kvar,annual_cost", *catalog, ""]),
    }


def download(out: Path, digests: Mapping[str, str], sources: Sequence[Source]) -> list[str]:
    """Returns what failed. A new folder gets its name only once whole, and sound files are kept."""
    work = out if out.is_dir() else out.with_name(f"{out.name}.partial")

    def fetch(name: str) -> str:
        path, url = work / name, url_of(name, sources)
        if path.is_file() and digest(path.read_bytes()) == digests[name]:
            return ""
        try:
            with urlopen(url, timeout=60) as response:
                content = response.read()
        except (OSError, HTTPException) as error:
            return f"{url}: {error}"
        if digest(content) != digests[name]:
            return f"{url}: it is not the file that the reference values were made from"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return ""

    work.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(4) as pool:
        failures = list(filter(None, pool.map(fetch, digests)))
    if not failures:
        for name, text in own_tables().items():
            (work / name).write_bytes(text.encode("ascii"))
        if work != out:
            work.rename(out)
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=DOWNLOADS, metavar="FOLDER")
    out, digests = parser.parse_args().out.resolve(), pinned_digests()
    try:
        failures = download(out, digests, SOURCES)
    except OSError as error:
        sys.exit(f"{out} cannot be written: {error}")
    if failures:
        print(*failures[:10], sep="\n", file=sys.stderr)
        sys.exit(f"{len(failures)} of {len(digests)} files failed. Run this again to get the rest.")
    print(f"{len(digests)} files are in {out}. They keep their own terms:")
    for source in SOURCES:
        print(f"  {source.place}: {source.terms}")


if __name__ == "__main__":
    main()
