"""A study together with the content of every file that it names."""

from dataclasses import dataclass

from varplan.models.bank import CatalogRow
from varplan.models.case import Case
from varplan.models.prices import Prices
from varplan.models.profile import Profile
from varplan.models.study import Study


@dataclass(frozen=True)
class Inputs:
    """It refers to nothing on disk, so it can be planned on another machine."""

    study: Study
    case: Case
    catalog: tuple[CatalogRow, ...] = ()
    profile: Profile | None = None
    prices: Prices | None = None
    scripts: tuple[Case, ...] = ()
    """One for each of the study's scenarios."""
