"""Say what is in the way when no plan meets the limits."""

import numpy as np

from varplan.core.planning.actions.action import Plan
from varplan.core.planning.actions.specs import stated
from varplan.core.planning.baseline import Run
from varplan.core.planning.evaluator import Evaluator
from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Failure, Verified, limit_violations
from varplan.models.errors import NoFeasiblePlanError
from varplan.models.result import SearchRecord


class UnmetLimitsError(Exception):
    """The search's own nearest plan. `bound` is the option that cut the search short, if any."""

    def __init__(
        self,
        evaluator: Evaluator,
        plan: Plan,
        found: Verified | Failure,
        bound: str,
        record: SearchRecord,
    ):
        super().__init__()
        self.problem, self.found, self.bound = evaluator.problem, found, bound
        self.evaluator, self.record, self._today = evaluator, record, evaluator.whole
        self.what = str(evaluator.stated(plan))

    @property
    def misses_power_factor(self) -> bool:
        """Whether the nearest plan falls short of min_pf, and so is worth a folder."""
        runs = self.found.runs if isinstance(self.found, Verified) else ()
        return any(run.baseline.limits.pf_shortfall(run.meter_kva()).max() > 0 for run in runs)

    def for_user(self, repaired: Verified | None) -> NoFeasiblePlanError:
        """`repaired` is the plan that leaves least load outside the limits, which may be nearer."""
        problem, found, what = self.problem, self.found, self.what
        why = found.reason if isinstance(found, Failure) else "; ".join(found.violations)
        if repaired and (
            isinstance(found, Failure) or _excess(problem, repaired) < _excess(problem, found)
        ):
            what = str(stated(repaired.plan, repaired.built.banks))
            why = "; ".join(limit_violations(Run(self._today, repaired.series))[0])
            if not why:
                return NoFeasiblePlanError(
                    f"The search found no plan that meets the limits, but {what} does. --limits"
                    " repair with a high --violation-price finds it."
                )
        remedy = "Allow more or larger banks, or switched ones, or ease the limit"
        if problem.study.limits == "strict":
            remedy += (
                ": --limits repair returns the best partial fix, and --limits no-worse accepts"
                " violations that the feeder already has"
            )
        if problem.study.overload_rule == "strict" and "rating" in why:
            remedy += ". --overloads no-worse does so for overloads alone"
        if self.bound:
            remedy = f"The search was cut short by {self.bound}, so raise that"
        return NoFeasiblePlanError(
            f"No plan was found that meets the limits. With the nearest ({what}), {why}. {remedy}."
        )


def _excess(problem: Problem, found: Verified) -> float:
    """Summed over every node and branch, so that one that nothing can mend hides no other."""
    series, limits = found.series, problem.limits
    excess = np.maximum(limits.excess(series.lowest, series.highest), 0).sum()
    shortfall = limits.pf_shortfall(problem.meter.kva(series)[series.settled]).max()
    return float(excess + max(shortfall, 0))
