"""Write a case as plain OpenDSS scripts."""

from pathlib import Path

from varplan.core.cases.load import case_files, load_case
from varplan.core.files.folders import choose_folder, write_atomically
from varplan.models.case import MASTER, Case
from varplan.models.errors import InputError
from varplan.models.study import Study


def write_scripts(study: Study, out: Path, overwrite: bool) -> tuple[Path, Case]:
    """Files that differ are replaced only if asked, and the case's own never."""
    reference = study.case
    case = load_case(reference, study.encoding, study.generator_limits)
    out = choose_folder(out, case.name, overwrite=True)
    # Letter case is ignored, because to Windows and to OpenDSS models Master.dss is master.dss.
    ours = {name.lower() for name in case.files}
    for source in case_files(reference, case):
        if source.parent.resolve() == out.resolve() and source.name.lower() in ours:
            raise InputError(
                f"{source} is one of the case's own files, and would be replaced. Choose another"
                " --out."
            )
    in_the_way = [
        name
        for name, content in case.files.items()
        if (out / name).exists() and not _holds(out / name, content)
    ]
    if in_the_way and not overwrite:
        raise InputError(
            f"{out} already holds {', '.join(in_the_way[:5])}. Choose another --out, or add"
            " --overwrite."
        )
    for name in sorted(case.files, key=lambda name: name == MASTER):
        write_atomically(out / name, case.files[name])
    return out, case


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False
