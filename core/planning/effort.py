"""How hard a study is searched. It goes by the size of the study, and never by the clock, so that
a seed gives the same plan on any machine. It changes neither what is offered nor what is checked.
"""

from dataclasses import dataclass

from varplan.core.engine.requests import Precision

WHOLE_HORIZON_STEPS = 200
"""A horizon of up to so many steps is solved whole for every plan."""
_LARGE_NODES = 1500
# Work is counted in nodes times steps. Even the smallest circuit takes some time for each step.
_NODES_OF_OVERHEAD = 150
_SEARCH_WORK = 6_000_000
_VERIFYING_WORK = 1_200_000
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
    is_large: bool
    """Then scans and sweeps take longer strides, and only the winner gets the costly checks."""
    precision: Precision
    """Of the runs that judge the search's plans."""

    @classmethod
    def of(cls, nodes: int, steps: int, seasons: int, taps_live: bool) -> "Effort":
        """`steps` are those of the horizon, and `seasons` how many estimated ones join it."""
        is_large, is_whole = nodes > _LARGE_NODES, steps <= WHOLE_HORIZON_STEPS
        typical_days = 4 if is_large else 8
        solved = (steps if is_whole else 24 * (typical_days + 4)) + min(steps, 24) * seasons
        size = (nodes + _NODES_OF_OVERHEAD) * (_WORK_WITH_TAPS if taps_live else 1)
        plans = int(min(max(_SEARCH_WORK / (size * solved), 16), 3000 if taps_live else 240))
        precision = Precision.EXACT if is_whole else Precision.CONVERGED
        return cls(
            typical_days=typical_days,
            periods=6 if is_large else 10,
            predictions=20_000,
            kicks=12,
            least_plans=plans // 3 if is_large and steps == 1 else min(plans // 4, 12),
            most_plans=plans,
            batch=min(max(plans // 40, 2), 48),
            verified=min(_VERIFYING_WORK // ((nodes + _NODES_OF_OVERHEAD) * steps), 24),
            is_large=is_large,
            precision=Precision.STEERING if taps_live and (is_large or not is_whole) else precision,
        )
