"""Read stored runs, and write the page that sets them side by side."""

from collections.abc import Sequence
from pathlib import Path

from varplan.core.files.folders import choose_folder, write_atomically
from varplan.core.report.side_by_side import Compared, render_page
from varplan.core.runs.stored import stored_result, stored_study
from varplan.models.errors import InputError
from varplan.models.solves import MODEL_FOLDER

PAGE = "compare.html"


def compare_runs(
    folders: Sequence[Path], out: Path | None, overwrite: bool
) -> tuple[list[Compared], Path]:
    """The runs, and the page. Nothing is solved."""
    if len(folders) < 2:
        raise InputError("There is one run, and nothing to compare it with. Name two or more.")
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [str(folder) for folder in folders]
    results = [stored_result(folder) for folder in folders]
    runs = [*map(Compared, names, map(stored_study, folders), results)]
    home = choose_folder(out, "compare", overwrite, marker=PAGE)
    models = [Path(run.study.case).parent for run in runs if Path(run.study.case).is_file()]
    if home.resolve() in {p.resolve() for p in (*models, *(f / MODEL_FOLDER for f in folders))}:
        raise InputError(
            f"{home} holds a model's own files, and varplan never writes among those. Choose"
            f" another --out, such as {home / 'compare'}."
        )
    home.mkdir(parents=True, exist_ok=True)
    write_atomically(home / PAGE, render_page(runs).encode())
    return runs, home / PAGE
