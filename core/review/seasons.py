"""Why a horizon of less than a year leaves a plan in doubt."""

from varplan.core.feeder.coverage import covered_days
from varplan.core.feeder.horizon import Horizon
from varplan.models.study import Study

_ONE_DAY = "One day stands for the whole year. Confirm the plan without --horizon daily."
_SAME_DAY = "The model's shapes repeat one day all year. Confirm the plan on a year of readings."


def season_doubts(study: Study, horizon: Horizon) -> list[str]:
    if not horizon.seasons:
        doubt = _ONE_DAY if study.horizon == "daily" else _SAME_DAY
        return [doubt] * (horizon.has_one_day and study.seasons != "ignore")
    studied = "The model's shapes cover one day"
    if horizon.profile:
        days = covered_days(horizon.profile, horizon.engine_steps)
        studied = f"The profile covers {days} day{'s' * (days > 1)} of the year"
    lacking = " and the ".join(season.name for season in horizon.seasons)
    return [
        f"{studied}, so the {lacking} and the yearly saving are estimated. Confirm the plan on a"
        " whole year of readings."
    ]
