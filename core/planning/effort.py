"""How hard a study is searched. It goes by the size of the study, and never by the clock, so that
a seed gives the same plan on any machine. The same actions are offered and the same checks
enforced at any size, though on a large feeder the checks are solved more coarsely.
"""

import math
from dataclasses import dataclass

from varplan.core.engine.requests import Precision

WHOLE_HORIZON_STEPS = 200
"""A horizon of up to so many steps is solved whole for every plan."""
_LARGE_NODES = 1500
# Work is counted in nodes times steps. Even the smallest circuit takes some time for each step.
_NODES_OF_OVERHEAD = 150
_SEARCH_WORK = 6_000_000
_LEAST_SOLVES = 3072
"""However large the feeder, a search may solve the plans that take so many: 16 to 64 of them."""
_VERIFYING_WORK = 1_200_000
_OVER_TIME_WORK = 60_000
_WORK_WITH_TAPS = 2.5


@dataclass(frozen=True)
class Effort:
    typical_days: int
    """Of a long horizon, solved for each plan besides the days that hold its extremes."""
    periods: int
    """The most steps at which the feeder is linearised."""
    predictions: int
    """The plans that the model may try in one wide exploration."""
    kicks: int
    """The forced changes that may fail in a row before that exploration ends."""
    least_plans: int
    most_plans: int
    """With `least_plans`: how many OpenDSS solves in one round of the search."""
    batch: int
    """The plans that it solves in a generation."""
    verified: int
    """The most plans that are solved over the whole horizon after a round."""
    precision: Precision
    """Of the runs that judge the search's plans."""
    in_all: int
    """The most that a search solves while it keeps gaining, and before any has failed a check."""
    after_failures: int
    """The most that it adds to those for plans that have."""
    linearisations: int
    """At new leaders."""
    reach_for_a_cure: int
    """How many times as far an exploration goes while a cure would pay."""
    settings_rounds: int
    """For the best plan with no new bank, after the search."""
    has_saving_curve: bool
    what_if_precision: Precision | None
    """In place of the usual one, for a solve whose figures are only compared."""
    most_effort_for_todays_check: float
    """A check that takes more effort is not made with no plan just to say that a fault has gone."""
    sweeps_every_extreme_hour: bool
    """Whether the sweep for hunting also takes hours that are only the peak with less load."""
    sweep_stride_pct: int
    """Of the load, in the sweep for hunting."""
    scan_stride: int
    """Every so many orders are solved in the scan for resonance, and the rest interpolated."""
    visits_tried: int
    """Of each size, in the order of work, before one more action joins the visit."""
    headroom_solves: int
    steps_over_time: int
    """At which the plan of a snapshot study is tried as the load varies."""
    other_poles: tuple[int, int]
    """The most for each bank that are listed, and that are solved."""

    @classmethod
    def of(cls, nodes: int, steps: int, seasons: int, taps_live: bool) -> "Effort":
        """`steps` are those of the horizon, and `seasons` how many estimated ones join it."""
        is_large, is_whole = nodes > _LARGE_NODES, steps <= WHOLE_HORIZON_STEPS
        typical_days = 4 if is_large else 8
        solved = (steps if is_whole else 24 * (typical_days + 4)) + min(steps, 24) * seasons
        size = (nodes + _NODES_OF_OVERHEAD) * (_WORK_WITH_TAPS if taps_live else 1)
        fewest = min(max(_LEAST_SOLVES / solved, 16), 64)
        plans = int(min(max(_SEARCH_WORK / (size * solved), fewest), 3000 if taps_live else 240))
        precision = Precision.EXACT if is_whole else Precision.CONVERGED
        least = plans // 3 if is_large and steps == 1 else min(plans // 4, 12)
        return cls(
            typical_days=typical_days,
            periods=6 if is_large else 10,
            predictions=20_000,
            kicks=48,
            least_plans=least,
            most_plans=plans,
            batch=min(max(plans // 40, 2), 48),
            verified=min(_VERIFYING_WORK // ((nodes + _NODES_OF_OVERHEAD) * steps), 24),
            precision=Precision.STEERING if taps_live and (is_large or not is_whole) else precision,
            in_all=2 * plans if is_large else plans,
            after_failures=plans if is_large else 2 * plans,
            linearisations=3 if is_large and steps > 1 else 10,
            reach_for_a_cure=1 if is_large else 4,
            settings_rounds=3 if is_large else 2 + least // 4,
            has_saving_curve=not is_large or steps == 1,
            what_if_precision=Precision.WHAT_IF if is_large else None,
            most_effort_for_todays_check=6 if is_large else math.inf,
            sweeps_every_extreme_hour=not is_large,
            sweep_stride_pct=2 if is_large else 1,
            scan_stride=20 if is_large else 2,
            visits_tried=2 if is_large else 6,
            headroom_solves=4 if is_large else 7,
            steps_over_time=min(max(_OVER_TIME_WORK // nodes, 5), 400),
            other_poles=(1, 2) if is_large else (3, 5),
        )
