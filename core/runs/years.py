"""The study as it stands in a later year: its load grown, and its lasting changes made."""

from dataclasses import replace

from varplan.core.engine.client import EnginePool
from varplan.core.planning.decision_space import make_decision_space
from varplan.core.planning.network import Network
from varplan.core.planning.problem import Problem, pose
from varplan.core.planning.sampling import extreme_steps, sample_days
from varplan.core.progress import Progress
from varplan.models.errors import BaseCaseError
from varplan.models.study import Study

_TYPICAL_DAYS = 4


class Years:
    """A long horizon is solved on its representative days alone."""

    def __init__(self, today: Problem, study: Study, engines: EnginePool) -> None:
        """`study` is that of every later year."""
        self._today, self._study, self._engines = today, study, engines
        horizon = today.horizon.condensed(*sample_days(today, _TYPICAL_DAYS, extreme_steps(today)))
        scripts = replace(today.scripts, horizon=horizon)
        self._networks = {0: Network(study, today.feeder, horizon, scripts, today.meter)}
        self._problems = {0: today}

    def load_scale(self, year: int) -> float:
        return (1 + (self._study.growth or 0)) ** year

    def _network(self, year: int) -> Network:
        if year not in self._networks:
            network, inputs = self._network(year - 1), self._today.inputs
            for spec, script in zip(inputs.study.scenario, inputs.scripts, strict=True):
                if spec.from_year == year:
                    network = network.after(spec, script, self._engines)
            self._networks[year] = network
        return self._networks[year]

    def problem(self, year: int) -> Problem:
        """Raises BaseCaseError, which names the year."""
        if year not in self._problems:
            network, scale, inputs = self._network(year), self.load_scale(year), self._today.inputs
            feeder = network.feeder.grown(scale)
            network = replace(
                network, feeder=feeder, scripts=replace(network.scripts, load_scale=scale)
            )
            space = make_decision_space(self._study, feeder, network.horizon, inputs.catalog, ())
            try:
                self._problems[year] = pose(
                    network, inputs, space, self._engines, Progress(), year=year
                )
            except BaseCaseError as error:
                raise BaseCaseError(
                    f"In year {year}, with {scale:.0%} of today's load: {error} Or plan for fewer"
                    " --years."
                ) from None
        return self._problems[year]
