"""Predict the harmonic voltages with other banks in service, so that the search keeps clear.

At each harmonic the network is linear. A bank changes a few entries of its admittance matrix, so
its effect follows exactly from today's voltages and the impedances between the banks' terminals.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.sparse.linalg import splu

from varplan.core.engine.requests import HarmonicCase
from varplan.core.planning.controls.replay import Play
from varplan.core.planning.harmonic_limits import (
    allowed_pct,
    harmonic_request,
    judged_voltages,
    limits_pct,
)
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.solver import Solver
from varplan.models.circuit import Floats, Ints
from varplan.models.solves import Distortion

_PERIODS = 4
_ORDERS, _WATCHED = 3, 160
_PORTS = 3
"""The pairs of nodes that a bank's units lie between."""
_KEPT_BANKS, _KEPT_STATES = 250, 200_000
_PROVED_OVER = 0.001
_FEW_BANKS, _STRETCHES = 120, 30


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


class HarmonicModel:
    """A state is the change in each bank's kvar from today, at one period."""

    def __init__(self, feeder: LinearFeeder, today: Distortion, pairs: Ints) -> None:
        self._feeder, self._places = feeder, today.places
        limits = limits_pct(feeder.problem, judged_voltages(feeder.problem))[1]
        allowed = allowed_pct(100 * today.largest, limits) / 100
        nearest = np.argsort(allowed - today.largest, kind="stable")
        watched = nearest[np.unique(np.linspace(0, len(nearest) - 1, _WATCHED).astype(int))]
        self._allowed, self._watched = allowed[watched], today.places[pairs[watched]]
        # A harmonic's voltage over its order goes by its current, which no bank changes.
        peak = today.networks[0]
        currents = [np.abs(np.diff(n.volts[self._watched])).max() / n.order for n in peak]
        chosen = np.argsort(currents, kind="stable")[-_ORDERS:]
        networks = [[case[n] for n in chosen] for case in today.networks]
        self._orders = np.array([network.order for network in networks[0]])
        self._factors = [[splu(n.admittance) for n in case] for case in networks]
        self._volts = np.array([[n.volts for n in case] for case in networks])
        self._fundamental = np.array([case[0].fundamental[watched] for case in networks])
        self._excesses: dict[bytes, float] = {}
        self._refused: set[bytes] = set()
        self._alike = _stand_ins(feeder)
        self._forget_banks()

    @classmethod
    def of(cls, feeder: LinearFeeder, solver: Solver) -> Self | None:
        """None if the check is not enforced, or cannot be made today."""
        problem = feeder.problem
        if "harmonics" not in problem.study.checks.enforce:
            return None
        cases = [
            HarmonicCase(case.period, case.load_scale, case.generation_scale, case.fixed_scale)
            for case in feeder.cases[:_PERIODS]
        ]
        request = replace(harmonic_request(problem, problem.reference_deck, cases), networks=True)
        today = solver.engines.ask(request)
        return cls(feeder, today, request.pairs) if today and len(request.pairs) else None

    def _forget_banks(self) -> None:
        self._numbers: dict[int, int] = {}
        self._ports, self._siemens = np.zeros((0, 2), int), np.zeros(0)
        self._ohms = np.zeros((*self._volts.shape[:2], len(self._watched), 0), np.complex64)
        """By period and order: from each port to each watched voltage, and then to each port."""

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

    def _states(self, play: Play) -> Floats:
        """By plan and period: the period's number, the banks that change, and their kvar."""
        slots, periods = play.slots.shape[1], self._feeder.periods[: len(self._volts)]
        kvar = play.amounts[:, :slots, periods].swapaxes(1, 2).round()
        columns = np.where(kvar != 0, self._alike[play.inputs[:, None, :slots]], -1)
        order = np.argsort(-columns, axis=2, kind="stable")
        pairs = np.stack([np.take_along_axis(a, order, 2) for a in (columns, kvar)], axis=-1)
        numbers = np.broadcast_to(np.arange(len(periods))[:, None], (*kvar.shape[:2], 1))
        return np.concatenate([numbers, pairs.reshape(*kvar.shape[:2], -1)], axis=2)

    def _keyed(self, play: Play) -> list[bytes]:
        """The key of each state, whose excess is then known."""
        states = np.concatenate(self._states(play)).astype(np.int32)
        widths = (1 + 2 * (states[:, 1::2] >= 0).sum(axis=1)).tolist()
        keys = [state[:width].tobytes() for state, width in zip(states, widths, strict=True)]
        if len(self._excesses) > _KEPT_STATES:
            self._excesses.clear()
        if new := {key: n for n, key in enumerate(keys) if key not in self._excesses}:
            width = max(3, *(widths[n] for n in new.values()))
            found = self._solved(states[[*new.values()], :width])
            self._excesses.update(zip(new, found.tolist(), strict=True))
        return keys

    def _solved(self, states: Ints) -> Floats:
        case, columns, kvar = states[:, 0], states[:, 1::2].clip(0), states[:, 2::2]
        used, places = np.unique(columns, return_inverse=True)
        self._learn_banks(used.tolist())
        numbers = np.array([self._numbers[column] for column in used.tolist()])
        ports = _PORTS * numbers[places].reshape(*columns.shape, 1) + np.arange(_PORTS)
        ports, watched = ports.reshape(len(states), -1), len(self._watched)
        susceptance, worst = self._siemens[ports] * kvar.repeat(_PORTS, axis=1), []
        rows = np.hstack([np.tile(np.arange(watched), (len(states), 1)), watched + ports])
        read = np.vstack([self._watched, self._ports])
        for n, order in enumerate(self._orders):
            ohms = self._ohms[case[:, None, None], n, rows[:, :, None], ports[:, None]]
            today = -np.diff(self._volts[:, n][:, read])[case[:, None], rows, 0]
            added = 1j * order * susceptance
            among = np.eye(ports.shape[1]) + added[:, :, None] * ohms[:, watched:]
            amps = np.linalg.solve(among, (added * today[:, watched:])[..., None])
            volts = today[:, :watched] - (ohms[:, :watched] @ amps)[..., 0]
            worst.append((np.abs(volts) / self._fundamental[case] - self._allowed).max(axis=1))
        return np.asarray(np.max(worst, axis=0))

    def excess(self, play: Play) -> Floats:
        """By plan: how far its worst harmonic is over what is allowed, in per unit."""
        found = [
            _PROVED_OVER if k in self._refused else self._excesses[k] for k in self._keyed(play)
        ]
        return np.asarray(np.reshape(found, (len(play.slots), -1)).max(axis=1))

    def refuse(self, play: Play) -> None:
        """This plan has failed the check, and so will any other with the worst of its states."""
        changed = [key for key in self._keyed(play) if len(key) > np.int32().nbytes]
        if changed and self.excess(play)[0] <= 0:
            self._refused.add(max(changed, key=self._excesses.__getitem__))
