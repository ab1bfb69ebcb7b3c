"""Turn a built-in name, or a file in any format that varplan reads, into a case."""

import hashlib
import os
import re
from dataclasses import replace
from pathlib import Path

from varplan.core.cases.opendss.reader import read_dss_case
from varplan.core.files.paths import locate
from varplan.core.files.text import code_page, decode, read_bytes
from varplan.models.case import Case
from varplan.models.errors import InputError, suggestion

BUILT_IN_CASES = ("ieee14", "demo")
_KINDS = "an OpenDSS master file, an IEEE Common Data Format file or a MATPOWER .m case"
_MATPOWER = re.compile(r"^[ \t]*(mpc\.\w+[ \t]*=|function[ \t]+mpc\b)", re.M)
_STUDY = re.compile(r"""^case[ \t]*=[ \t]*["']""", re.M)
_CDF_SECTION = re.compile(r"^[ \t]*(BUS|BRANCH)[ \t]+DATA[ \t]+FOLLOWS", re.I | re.M)


def is_built_in(case: str) -> bool:
    """A file of the same name is reached as ./demo."""
    return case.lower() in BUILT_IN_CASES


def load_case(case: str, encoding: str | None = None, generator_limits: str = "hold") -> Case:
    """The format is told by the content, since utilities give these files any extension.

    `encoding` is the code page of the files that are not Unicode.
    """
    encoding = code_page(encoding)
    hold_limits = generator_limits == "hold"
    if is_built_in(case):
        return _built_in(case.lower(), hold_limits)
    path = locate(case)
    _refuse_non_file(case, path)
    data = read_bytes(path)
    text, suffix = decode(data, encoding), path.suffix.lower()
    is_cdf = suffix == ".cdf" or _CDF_SECTION.search(text)
    if suffix != ".dss" and _STUDY.search(text):
        raise InputError(f"{path} looks like a study file. Give it a name that ends in .toml.")
    if not (is_cdf or suffix == ".m" or (suffix != ".dss" and _MATPOWER.search(text))):
        return read_dss_case(path, encoding)

    # The translator brings SciPy, which a command that fails on its input should not wait for.
    from varplan.core.cases.bus_branch.translate import translate
    from varplan.core.cases.cdf.reader import parse_cdf
    from varplan.core.cases.matpower.reader import parse_matpower

    network = parse_cdf(text, path) if is_cdf else parse_matpower(text, path)
    digests = {path.name: hashlib.sha256(data).hexdigest()}
    return replace(translate(network, hold_limits=hold_limits), digests=digests)


def case_files(reference: str, case: Case) -> list[Path]:
    """The user's files that `case` was read from."""
    folder = locate(reference).absolute().parent
    return [Path(os.path.normpath(folder / name)) for name in case.digests]


def _built_in(name: str, hold_limits: bool) -> Case:
    if name == "demo":
        from varplan.models.cases.demo import demo_case

        return demo_case()
    from varplan.core.cases.bus_branch.translate import translate
    from varplan.models.cases.ieee14 import IEEE14

    return translate(IEEE14, hold_limits=hold_limits)


def _refuse_non_file(case: str, path: Path) -> None:
    if not case.strip() or "\0" in case:
        raise InputError(f"No case is named. Name {', '.join(BUILT_IN_CASES)}, {_KINDS}.")
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir raises on a name that is too long)
        masters = [*sorted(path.glob("*[Mm][Aa][Ss][Tt][Ee][Rr]*")), *path.glob("study.toml")]
        hint = f", such as {masters[0]}" if masters else ""
        raise InputError(f"{path} is a folder. Name the case's own file{hint}.")
    if not os.path.lexists(path) and path.parent == Path():
        hint = suggestion(case, [*BUILT_IN_CASES, *(other.name for other in Path().glob("*.*"))])
        raise InputError(
            f"The case '{case}' does not exist, as a file or as a built-in case.{hint}"
            f" Name {', '.join(BUILT_IN_CASES)}, {_KINDS}."
        )
