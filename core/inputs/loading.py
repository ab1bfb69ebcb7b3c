"""Read every file that a study names."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from varplan.core.cases.load import load_case
from varplan.core.cases.opendss.reader import read_dss_case
from varplan.core.files.text import code_page
from varplan.core.inputs.profile.prices import read_prices
from varplan.core.inputs.profile.reader import read_profile
from varplan.core.inputs.tables.catalog import read_catalog
from varplan.models.case import Case
from varplan.models.errors import InputError
from varplan.models.inputs import Inputs
from varplan.models.scenarios import ScenarioSpec
from varplan.models.study import Study

P = ParamSpec("P")
T = TypeVar("T")


def load_inputs(study: Study, case: Case | None = None) -> Inputs:
    """Raises InputError with the problems of all the files. A `case` at hand is not read again."""
    problems: list[str] = []

    def attempt(read: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
        try:
            return read(*args, **kwargs)
        except InputError as error:
            problems.extend(error.problems)
            return None

    case = case or attempt(load_case, study.case, study.encoding, study.generator_limits)
    catalog = attempt(read_catalog, study.catalog, study.encoding) if study.catalog else None
    settings = study.date_order, study.columns, study.leave_out, study.encoding
    profile = attempt(read_profile, study.profile, *settings) if study.profile else None
    reading = study.date_order, study.encoding, study.currency
    prices = attempt(read_prices, study.prices, *reading) if study.prices else None
    scripts = [
        attempt(_script, study, spec, case, f"scenario{number}_")
        for number, spec in enumerate(study.scenario, 1)
        if case
    ]
    if problems or case is None:
        raise InputError(*problems)
    return Inputs(study, case, catalog or (), profile, prices, tuple(filter(None, scripts)))


def _script(study: Study, spec: ScenarioSpec, case: Case, prefix: str) -> Case:
    try:
        return read_dss_case(spec.script, code_page(study.encoding), after=case, prefix=prefix)
    except InputError as error:
        named = (f"In the scenario '{spec.name}': {problem}" for problem in error.problems)
        raise InputError(*named) from None
