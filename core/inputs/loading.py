"""Read every file that a study names."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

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

T = TypeVar("T")


def load_inputs(study: Study, case: Case | None = None) -> Inputs:
    """Raises InputError with the problems of all the files. A `case` at hand is not read again."""
    problems: list[str] = []

    def attempt(read: Callable[[], T]) -> T | None:
        try:
            return read()
        except InputError as error:
            problems.extend(error.problems)
            return None

    catalog_path, profile_path = study.catalog, study.profile
    case = case or attempt(lambda: load_case(study.case, study.encoding, study.generator_limits))
    catalog = attempt(lambda: read_catalog(catalog_path, study.encoding)) if catalog_path else None
    settings = study.date_order, study.columns, study.leave_out, study.encoding
    profile = attempt(lambda: read_profile(profile_path, *settings)) if profile_path else None
    reading = study.date_order, study.encoding, study.currency
    prices = attempt(partial(read_prices, study.prices, *reading)) if study.prices else None
    scripts = [
        attempt(partial(_script, study, spec, case, f"scenario{number}_"))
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
