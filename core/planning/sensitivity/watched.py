"""The few monitored quantities that the model follows, and how far each is outside its limits."""

from collections.abc import Sequence

import numpy as np

from varplan.core.planning.baseline import Run
from varplan.core.planning.judgement import relapse_risk
from varplan.core.planning.sensitivity.linear_circuit import LinearCircuit
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.models.circuit import Floats, Ints

_MOST_WATCHED = 160
"""Of the service nodes, and again of all the other quantities."""
_WATCHED_WHERE_SOUND = 32
"""The same, in an emergency that leaves nobody outside its limits today."""
_IN_REACH = 0.1
"""In per unit, or a tenth of a rating: a plan is taken to move nothing further than this."""
_NEWLY_WATCHED = 8
_CELLS = 12_000
"""Of steps by quantities, worked out for each plan."""
_STEPS_OF_AN_EMERGENCY = 6
_FAR, _UNKNOWN = 9.0, 1e4


class Watched:
    """Of one circuit. `quantities` begin with the service nodes that stand for all, by their `kw`.

    An excess is in per unit, and positive outside a limit. A row of excesses holds, end to end:
    each quantity's worst over its low limits and over its high ones; then each service node's over
    the voltage standard in the year, and in the margin.
    """

    def __init__(self, feeder: LinearFeeder, circuit: LinearCircuit) -> None:
        self._feeder, self._circuit, problem = feeder, circuit, feeder.problem
        self._network = network = circuit.network
        self._baselines = baselines = [feeder.baselines[number] for number in circuit.numbers]
        is_priced = any(base.is_priced for base in baselines)
        self._most = _MOST_WATCHED if is_priced else _WATCHED_WHERE_SOUND
        self._low, self._high = (
            np.array([getattr(base.limits, side) for base in baselines]) for side in ("low", "high")
        )
        self._in_year = np.array(
            [bool(b.scenario.share or b.scenario.emergency) for b in baselines]
        )
        self._weight, monitored = network.nominal.weight, network.monitored
        lowest, highest = (
            np.array([getattr(base.series, side) for base in baselines])
            for side in ("lowest", "highest")
        )
        readings = (monitored.read(base.series.volts, base.series.amps) for base in baselines)
        self._readings = [values.astype(np.float32) for values in readings]
        # The quantities that the same taps move, on the same phase, tend to move together.
        kinds = np.repeat([-2, -1], [len(monitored.phases), len(monitored.row)])
        moved = np.abs(circuit.tap_effects[: len(feeder.units)]) > 0.5
        self._zones = np.append(network.circuit.node_phase[monitored.node], kinds).astype(float)
        self._zones += 8 * (2.0 ** np.arange(len(feeder.units)) @ moved)
        service, self.kw = network.service, np.zeros(0)
        served = np.zeros(0, int)
        if problem.violation_price:
            below = (lowest[:, service.quantities] - service.low).min(axis=0)
            above = (service.high - highest[:, service.quantities]).min(axis=0)
            served, kw = self._standing_for_all(service.quantities, below, above)
            self.kw = kw.astype(float)
        bounds = np.array([service.low[served], service.high[served]])
        ends = lowest[self._in_year].min(axis=0), highest[self._in_year].max(axis=0)
        is_broken = service.excesses(*ends)[:, served] > 0
        # In the margin, a node is held only against the limit that it breaks today.
        self._standards = bounds, np.where(is_broken, bounds, [[-_FAR], [_FAR]])
        chosen = service.quantities[served].tolist()
        # Where today's own reading is the limit, the worst readings are those that matter.
        nominal = network.nominal
        for room, depth in (
            (lowest - self._low, lowest - nominal.low),
            (self._high - highest, nominal.high - highest),
        ):
            room = np.fmin(room, _FAR).min(axis=0) * self._weight
            near = np.flatnonzero(room < _IN_REACH * np.where(self._weight < 1, 0.3, 1))
            rank = room + 0.01 * np.fmin(depth, _FAR).min(axis=0)
            chosen += self._spread(near, rank[near], self._most // 2).tolist()
        self.quantities = np.zeros(0, int)
        self.effects = np.zeros((len(feeder.banks) + len(circuit.tap_effects), 0), np.float32)
        self._watch(list(dict.fromkeys(chosen)))

    def _spread(self, quantities: Ints, rank: Floats, count: int) -> Ints:
        """Of each zone, the first by `rank`, and then ever fewer of the rest."""
        if len(quantities) <= count:
            return quantities
        zones, found = self._zones[quantities], []
        for zone in (distinct := np.unique(zones)):
            members = quantities[zones == zone][np.argsort(rank[zones == zone], kind="stable")]
            places = np.geomspace(1, len(members), max(count // len(distinct), 3)).astype(int)
            found.append(members[np.unique(places) - 1])
        return np.concatenate(found)

    def _standing_for_all(self, nodes: Ints, below: Floats, above: Floats) -> tuple[Ints, Floats]:
        """Each stands for those of its zone that have up to as much room as the next one chosen."""
        load_kw, every = self._network.service.load_kw, np.arange(len(nodes))
        if len(nodes) <= self._most:
            return every, load_kw
        room, groups = np.minimum(below, above), 2 * self._zones[nodes] + (below < above)
        chosen, kw = [], []
        for group in np.unique(groups):
            members = every[groups == group][np.argsort(room[groups == group], kind="stable")]
            # Those near a limit, or outside it, are sampled more closely.
            density = np.cumsum(np.where(room[members] < 0.005, 4, 1))
            share = density[-1] / np.where(room < 0.005, 4, 1).sum()
            marks = density[-1] * np.linspace(0, 1, 2 + int(share * self._most))[:-1] ** 1.5
            firsts = np.unique(np.searchsorted(density, marks))
            chosen.append(members[firsts])
            kw.append(np.add.reduceat(load_kw[members], firsts))
        return np.concatenate(chosen), np.concatenate(kw)

    def _watch(self, quantities: Sequence[int]) -> None:
        feeder, new = self._feeder, np.array(quantities, int)
        self.quantities = np.concatenate([self.quantities, new])
        self.effects = np.hstack([self.effects, self._circuit.quantity_effects(new)])
        most, count = max(_CELLS // (len(self.quantities) + 1), 40), sum(map(len, self._readings))
        each = max(most // max(self._in_year.sum(), 1) - 10, 8)
        if self._network is not feeder.problem:
            most, each = 0, _STEPS_OF_AN_EMERGENCY
        by_scenario = []
        for base, is_in_year in zip(self._baselines, self._in_year, strict=True):
            series, steps = base.series, base.series.settled
            if is_in_year and count > most and len(steps) > each:
                by_load = steps[np.argsort(series.source_kva.real[steps], kind="stable")]
                worst = [series.vmin_pu[steps].argmin(), series.vmax_pu[steps].argmax()]
                spread = np.linspace(0, len(steps) - 1, each).astype(int)
                steps = np.union1d(by_load[spread], steps[worst])
            by_scenario.append(steps)
        starts = (feeder.spans[number].start for number in self._circuit.numbers)
        self._steps = np.concatenate(
            [start + s for start, s in zip(starts, by_scenario, strict=True)]
        )
        self._ends = np.cumsum([0, *map(len, by_scenario)]).tolist()
        own = zip(self._readings, by_scenario, strict=True)
        self._today = np.concatenate([read[np.ix_(steps, self.quantities)] for read, steps in own])
        self.cells = self._today.size
        self._bounds = [
            np.clip(bound[:, self.quantities], -_FAR, _FAR * 100).astype(np.float32)
            for bound in (self._low, self._high)
        ]

    def watch_broken(self, lowest: Floats, highest: Floats) -> bool:
        """Follow what a solved plan breaks, if the watched quantities hide that. By scenario."""
        excess = (np.maximum(self._low - lowest, highest - self._high) * self._weight).max(axis=0)
        seen = max(excess[self.quantities].max(initial=0), 0)
        if len(hidden := np.flatnonzero(excess > seen)):
            worst = hidden[np.argsort(-excess[hidden], kind="stable")]
            places = np.unique(np.geomspace(1, len(worst), _NEWLY_WATCHED).astype(int))
            self._watch(worst[places - 1].tolist())
        return bool(len(hidden))

    def predicted(self, inputs: Ints, amounts: Floats) -> Floats:
        """The excesses of each plan, for its inputs and their amounts by step."""
        values = amounts[:, :, self._steps].swapaxes(1, 2) @ self.effects[inputs]
        values += self._today
        spans = [values[:, first:end] for first, end in zip(self._ends, self._ends[1:])]  # noqa: B905
        return self._excesses([v.min(axis=1) for v in spans], [v.max(axis=1) for v in spans])

    def of_extremes(self, lowest: Floats, highest: Floats) -> Floats:
        """The excesses of a solved plan, from its extremes by scenario and monitored quantity."""
        return self._excesses([*lowest[:, self.quantities]], [*highest[:, self.quantities]])

    def _excesses(self, lowest: list[Floats], highest: list[Floats]) -> Floats:
        count, (low, high) = len(self.kw), self._bounds
        under, over = np.full((2, *lowest[0].shape), -_FAR, np.float32)
        outside = np.full((2, *lowest[0][..., :count].shape), -_FAR, np.float32)
        for number, (least, most) in enumerate(zip(lowest, highest, strict=True)):
            np.maximum(under, low[number] - least, out=under)
            np.maximum(over, most - high[number], out=over)
            if self._baselines[number].scenario.taps_under:
                continue
            row = int(not self._in_year[number])
            own, (floor, ceiling) = outside[row], self._standards[row]
            np.maximum(own, floor - least[..., :count], out=own)
            np.maximum(own, most[..., :count] - ceiling, out=own)
        over *= self._weight[self.quantities]
        return np.concatenate([under, over, *outside], axis=-1)

    def parts(self, excesses: Floats) -> list[Floats]:
        watched, served = len(self.quantities), len(self.kw)
        return np.split(excesses, [watched, 2 * watched, 2 * watched + served], axis=-1)

    @property
    def width(self) -> int:
        """Of a row of excesses."""
        return 2 * (len(self.quantities) + len(self.kw))

    def extremes(self, runs: Sequence[Run], worst: bool = False) -> tuple[Floats, Floats]:
        """By scenario of this circuit. One that has no run is taken at its best, or its `worst`."""
        solved = {run.scenario.name: run.extremes() for run in runs}
        unknown = np.outer([1, -1], np.full(len(self._weight), -_UNKNOWN if worst else _UNKNOWN))
        ends = np.array([solved.get(base.scenario.name, unknown) for base in self._baselines])
        return ends[:, 0], ends[:, 1]

    def violation(self, excesses: Floats) -> Floats:
        """By plan, of what is enforced."""
        enforced = np.maximum(excesses[:, : 2 * len(self.quantities)], 0)
        mean = enforced.sum(axis=1) / (enforced.shape[1] + 1)
        return np.asarray(mean + enforced.max(axis=1, initial=0))

    def outside_kw(self, excesses: Floats, edge_pu: float, slope: float) -> Floats:
        """By plan. A node's load comes to count over `edge_pu`, and rises by `slope` beyond."""
        in_year, in_margin = self.parts(excesses)[2:]
        outside = np.clip(1 + in_year / edge_pu, 0, 1)
        if slope:
            outside += slope * np.maximum(in_year, 0) / edge_pu
        kw: Floats = np.maximum(outside, relapse_risk(in_year, in_margin)) @ self.kw
        return kw
