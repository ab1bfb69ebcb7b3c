"""Predict the harmonic voltages with other banks in service, so that the search keeps clear.

At each harmonic the network is linear. A bank changes a few entries of its admittance matrix, so
its effect follows exactly from today's voltages and the impedances between the banks' terminals.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.sparse.linalg import splu

from varplan.core.engine.requests import HarmonicCase
from varplan.core.planning.controls.replay import Play, Replay
from varplan.core.planning.harmonic_limits import (
    SLACK_PCT,
    allowed_pct,
    harmonic_request,
    judged_voltages,
    limits_pct,
)
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.solver import Solver
from varplan.models.circuit import Floats, Ints
from varplan.models.solves import Distortion

_LEVELS = np.array([1, 0.92, 0.83, 0.7, 0.55, 0.4])
"""Today's network is solved at about these shares of the peak load."""
_STEPS, _STATES = 48, 14
_ORDERS, _WATCHED = 3, 64
_PORTS = 3
"""The pairs of nodes that a bank's units lie between."""
_KEPT_BANKS, _KEPT_STATES = 250, 200_000
_PROVED_OVER = 0.001
_FEW_BANKS, _STRETCHES = 120, 30
_STAND_IN_ERROR = 0.001
"""How far out a prediction may be, in per unit, when one bank stands for its neighbours."""


def _stand_ins(feeder: LinearFeeder) -> Ints:
    """By bank, the one that stands for it. On a large feeder, a stretch of line has just one."""
    topology, firsts, found = feeder.problem.feeder.topology, dict[object, int](), []
    metres = np.nan_to_num(topology.distance_m, posinf=0)
    if len(feeder.banks) <= _FEW_BANKS or topology.meshed or not metres.any():
        return np.arange(len(feeder.banks))
    stretch = (metres * _STRETCHES / metres.max()).astype(int)
    existing = {site.bus for bank in feeder.problem.space.devices.banks for site in bank.unit_sites}
    for number, ((site, _), *others) in enumerate(feeder.banks):
        bus = site.bus
        while (above := topology.parent[bus]) >= 0 and stretch[above] == stretch[bus]:
            bus = above
        key = number if others or site.bus in existing else (bus, site.phases, site.delta, site.kv)
        found.append(firsts.setdefault(key, number))
    return np.array(found)


def _by_load(feeder: LinearFeeder) -> tuple[Ints, Ints, Ints]:
    """Steps of the year from the heaviest down; each one's level of load; and the levels' steps."""
    steps = np.flatnonzero(feeder.settled[feeder.year])
    load = np.abs(feeder.by_step("source_kva"))[steps]
    order = np.argsort(-load, kind="stable")
    if len(order) > _STEPS:
        order = order[np.unique(np.geomspace(1, len(order), _STEPS).round().astype(int)) - 1]
    steps, load = steps[order], load[order]
    levels = np.unique(np.abs(load - load[0] * _LEVELS[:, None]).argmin(axis=1))
    return steps, np.abs(load[:, None] - load[levels]).argmin(axis=1), steps[levels]


class HarmonicModel:
    """Like the check, it takes each state of the banks at the heaviest load at which it occurs.

    A state is a level of load, and the change in each bank's kvar from today's at that level.
    """

    def __init__(self, replay: Replay, today: Distortion, pairs: Ints) -> None:
        feeder = self._feeder = replay.feeder
        self._places = today.places
        self._steps, self._levels, self._level_steps = _by_load(feeder)
        limits = limits_pct(feeder.problem, judged_voltages(feeder.problem))[1]
        nearest = np.argsort(allowed_pct(100 * today.largest, limits) - 100 * today.largest)
        watched = nearest[np.unique(np.linspace(0, len(nearest) - 1, _WATCHED).astype(int))]
        self._watched = today.places[pairs[watched]]
        # A harmonic's voltage over its order goes by its current, which no bank changes.
        peak = today.networks[0]
        currents = [np.abs(np.diff(n.volts[self._watched])).max() / n.order for n in peak]
        chosen = np.argsort(currents, kind="stable")[-_ORDERS:]
        networks = [[case[n] for n in chosen] for case in today.networks]
        self._orders = np.array([network.order for network in networks[0]])
        self._factors = [[splu(n.admittance) for n in case] for case in networks]
        self._volts = np.array([[n.volts for n in case] for case in networks])
        self._fundamental = np.array([case[0].fundamental[watched] for case in networks])
        self._excesses: dict[int, float] = {}
        self._refused: set[int] = set()
        self._alike = _stand_ins(feeder)
        self._clearance = _STAND_IN_ERROR * (len(set(self._alike)) < len(self._alike))
        self._hashes = np.random.default_rng(0).integers(2**62, size=len(feeder.banks))
        self._forget_banks()
        self._today = replay.play([()])
        largest = self._largest(*self._states(self._today)[1:]).max(axis=0)
        self._allowed = allowed_pct(100 * largest, limits[watched]) / 100

    @classmethod
    def of(cls, replay: Replay, solver: Solver) -> Self | None:
        """None if the check is not enforced, or cannot be made today."""
        feeder, problem = replay.feeder, replay.feeder.problem
        if "harmonics" not in problem.study.checks.enforce:
            return None
        cases = [
            HarmonicCase(case.period, case.load_scale, case.generation_scale, case.fixed_scale)
            for case in map(feeder.case, _by_load(feeder)[2].tolist())
        ]
        request = replace(harmonic_request(problem, problem.reference_deck, cases), networks=True)
        today = solver.engines.ask(request)
        return cls(replay, today, request.pairs) if today and len(request.pairs) else None

    def _forget_banks(self) -> None:
        self._numbers: dict[int, int] = {}
        self._ports, self._siemens = np.zeros((0, 2), int), np.zeros(0)
        self._ohms = np.zeros((*self._volts.shape[:2], len(self._watched), 0), np.complex64)
        """By level and order: from each port to each watched voltage, and then to each port."""

    def _learn_banks(self, columns: list[int]) -> None:
        if len(self._numbers) > _KEPT_BANKS:
            self._forget_banks()
        if not (new := [column for column in columns if column not in self._numbers]):
            return
        pairs, siemens = map(np.concatenate, zip(*map(self._ports_of, new), strict=True))
        self._numbers |= {column: n for n, column in enumerate(new, len(self._numbers))}
        self._ports = np.vstack([self._ports, pairs])
        self._siemens = np.append(self._siemens, siemens)
        amps, each = np.zeros((self._volts.shape[2], len(pairs)), complex), np.arange(len(pairs))
        amps[pairs[:, 0], each] += 1
        amps[pairs[:, 1], each] -= 1
        read, count = np.vstack([self._watched, self._ports]), len(pairs)
        self._ohms = np.pad(self._ohms, ((0, 0), (0, 0), (0, count), (0, count)))
        for case, order in np.ndindex(*self._volts.shape[:2]):
            volts = np.pad(self._factors[case][order].solve(amps[1:]), ((1, 0), (0, 0)))
            ohms = self._ohms[case, order, :, -count:] = volts[read[:, 0]] - volts[read[:, 1]]
            self._ohms[case, order, -count:] = ohms[len(self._watched) :].T

    def _ports_of(self, column: int) -> tuple[Ints, Floats]:
        """Each with the susceptance that one kvar of the bank puts across it."""
        pairs, siemens = np.zeros((_PORTS, 2), int), np.zeros(_PORTS)
        implied, found = self._feeder.problem.circuit.phases_implied, []
        for site, share in self._feeder.banks[column]:
            others = (*site.nodes[1:], site.nodes[0]) if site.delta else (0,) * len(site.nodes)
            own = [*zip(site.nodes, others, strict=True)][: 1 if site.reads_no_voltage else None]
            kv = site.kv / (3**0.5 if len(own) > 1 and not site.delta else 1)
            found += [(pair, share / (1e3 * len(own) * implied * kv**2)) for pair in own]
        for n, (pair, value) in enumerate(found[:_PORTS]):
            pairs[n], siemens[n] = self._places[list(pair)], value
        return pairs, siemens

    def _states(self, play: Play) -> tuple[Ints, Ints, Ints, Ints]:
        """By state, plan after plan: its plan, its level, and each slot's bank and kvar."""
        slots, steps_on = play.slots.shape[1], play.steps_on[..., self._steps]
        codes = (steps_on.astype(np.int64) * 31 ** np.arange(slots)[:, None]).sum(axis=1)
        order = np.argsort(codes, axis=1, kind="stable")
        is_new = np.diff(np.take_along_axis(codes, order, 1), axis=1, prepend=-1) != 0
        np.put_along_axis(is_first := np.empty_like(is_new), order, is_new, 1)
        plans, places = np.nonzero(is_first & (is_first.cumsum(axis=1) <= _STATES))
        at = self._level_steps[levels := self._levels[places]]
        moved = steps_on[plans, :, places] - play.steps_on[plans, :, at]
        kvar = play.amounts[plans, :slots, at] + moved * play.step_kvar[plans]
        return plans, levels, self._alike[play.inputs[plans, :slots]], kvar.round().astype(np.int64)

    def _keyed(self, play: Play) -> tuple[Ints, list[int]]:
        """The plan and the key of each state, whose excess is then known."""
        plans, levels, columns, kvar = self._states(play)
        keys: list[int] = ((self._hashes[columns] * kvar).sum(axis=1) + levels).tolist()
        if len(self._excesses) > _KEPT_STATES:
            self._excesses.clear()
        if new := {key: n for n, key in enumerate(keys) if key not in self._excesses}:
            rows = [*new.values()]
            found = self._largest(levels[rows], columns[rows], kvar[rows]) - self._allowed
            self._excesses.update(zip(new, found.max(axis=1).tolist(), strict=True))
        return plans, keys

    def _largest(self, levels: Ints, columns: Ints, kvar: Ints) -> Floats:
        """By state and watched voltage: its largest harmonic, as a share of the fundamental."""
        used, places = np.unique(columns * (kvar != 0), return_inverse=True)
        self._learn_banks(used.tolist())
        numbers = np.array([self._numbers[column] for column in used.tolist()])
        ports = _PORTS * numbers[places].reshape(*columns.shape, 1) + np.arange(_PORTS)
        ports, watched = ports.reshape(len(levels), -1), len(self._watched)
        siemens = self._siemens[ports] * kvar.repeat(_PORTS, axis=1)
        width = max((siemens != 0).sum(axis=1).max(), 1)
        live = np.argsort(siemens == 0, axis=1, kind="stable")[:, :width]
        ports, siemens = (np.take_along_axis(a, live, 1) for a in (ports, siemens))
        rows = np.hstack([np.tile(np.arange(watched), (len(levels), 1)), watched + ports])
        read, largest = np.vstack([self._watched, self._ports]), []
        for n, order in enumerate(self._orders):
            ohms = self._ohms[levels[:, None, None], n, rows[:, :, None], ports[:, None]]
            today = -np.diff(self._volts[:, n][:, read])[levels[:, None], rows, 0]
            added = 1j * order * siemens
            among = np.eye(width) + added[:, :, None] * ohms[:, watched:]
            amps = np.linalg.solve(among, (added * today[:, watched:])[..., None])
            largest.append(np.abs(today[:, :watched] - (ohms[:, :watched] @ amps)[..., 0]))
        return np.asarray(np.max(largest, axis=0) / self._fundamental[levels])

    def excess(self, play: Play) -> Floats:
        """By plan: how far its worst harmonic is over what is allowed, in per unit."""
        plans, keys = self._keyed(play)
        found = [_PROVED_OVER if k in self._refused else self._excesses[k] for k in keys]
        worst = np.maximum.reduceat(found, np.flatnonzero(np.diff(plans, prepend=-1)))
        return np.asarray(worst + self._clearance)

    def refuse(self, play: Play) -> None:
        """This plan has failed the check. So will any other with its worst state, and all keep
        further from the limit, though never further than today does.
        """
        if self.excess(play)[0] > 0:
            return
        self._clearance += (0.95 * SLACK_PCT / 100 - self._clearance) / 2
        today = self._keyed(self._today)[1]
        if changed := [key for key in self._keyed(play)[1] if key not in today]:
            self._refused.add(max(changed, key=self._excesses.__getitem__))
