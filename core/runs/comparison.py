"""Judge a file of many plans, and write plans.csv."""

from pathlib import Path

from varplan.core.files.folders import choose_folder, write_atomically
from varplan.core.files.locks import locked
from varplan.core.files.text import read_text
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.tables.plans import read_plans
from varplan.core.progress import Progress
from varplan.core.report.tables import PLAN_COLUMNS, csv_bytes, plan_rows
from varplan.core.runs.planner import Planner
from varplan.core.runs.run_folder import refuse_model_folder
from varplan.models.errors import InputError
from varplan.models.result import Inspection, JudgedPlan
from varplan.models.study import Study

PLANS_TABLE = "plans.csv"


def compare_plans(
    study: Study, plans_file: Path, out: Path | None, overwrite: bool, progress: Progress
) -> tuple[Path, Inspection, tuple[JudgedPlan, ...]]:
    """The table written, the base case, and the plans in the file's order."""
    plans = read_plans(plans_file, study.encoding)
    inputs = load_inputs(study.model_copy(update={"banks": ()}))
    if out and (table := out / PLANS_TABLE).is_file():
        if not _is_ours(table):
            raise InputError(
                f"{table} is not a table that varplan wrote, and this run would replace it."
                " Choose another --out."
            )
        if table.samefile(plans_file):
            raise InputError(
                f"{table} is the file of plans, and would be replaced. Choose another --out."
            )
    folder = choose_folder(out, f"{inputs.case.name}-plans", overwrite, marker=PLANS_TABLE)
    refuse_model_folder(folder, inputs)
    with locked(folder, None if overwrite else PLANS_TABLE):
        with Planner(inputs, progress, plans) as planner:
            base, judged = planner.inspect(), planner.evaluate()
        write_atomically(folder / PLANS_TABLE, csv_bytes(plan_rows(judged), PLAN_COLUMNS))
    return folder / PLANS_TABLE, base, judged


def _is_ours(path: Path) -> bool:
    headings = read_text(path).partition("\n")[0].strip().split(",")
    return headings[0] == PLAN_COLUMNS[0] and {"loss_kw", "within_limits"} <= set(headings)
