"""Where a bank's control measures, and what it reads there."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.candidates import Site
from varplan.core.planning.controls.instruments import ct_ratio, pt_ratio
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.sensitivity.rows import Rows
from varplan.models.circuit import Branch, Complexes, Floats, Ints
from varplan.models.existing_bank import BankControl

_LEAST_SHARE_BEYOND = 0.4
"""Of the power that reaches a pole: what must flow on for a control to measure that instead."""


class Place(NamedTuple):
    """What a control is connected to."""

    kind: str
    element: str
    """Empty for the bank's own terminals."""
    terminal: int
    nodes: tuple[int, int]
    """Its PT is between these."""
    rows: tuple[int, ...]
    """The conductors whose power or current it measures. There are none on a load."""
    pt_ratio: float
    ct_ratio: float


class Sensors:
    """Each reading rises with the need for a bank, so a voltage is read with its sign turned.

    A row of `readings` holds it by step, a row of `in_phase` the kW or amperes that a bank does not
    change, and a row of `effects` the change that each input of the linear feeder makes.
    """

    def __init__(self, feeder: LinearFeeder) -> None:
        self._feeder, self._circuit = feeder, feeder.problem.circuit
        self._steps = feeder.step_count
        self._inputs = len(feeder.banks) + len(feeder.units) + len(feeder.levers)
        self._rows = Rows[Place | None](2 * self._steps + self._inputs + len(feeder.banks))
        self._rows.number(None, lambda: 0)
        self._branches = {branch.name.lower(): branch for branch in self._circuit.branches}
        self._loads = {load.name.lower(): load for load in self._circuit.loads}
        recorded = feeder.problem.model_channels.loads
        self._load_columns = {name.lower(): column for column, name in enumerate(recorded)}

    def number(self, place: Place) -> int:
        return self._rows.number(place, lambda: self._read(place))

    def readings(self, numbers: Ints | int) -> Floats:
        return self._rows.array[numbers, : self._steps]

    def in_phase(self, numbers: Ints) -> Floats:
        return self._rows.array[numbers, self._steps : 2 * self._steps]

    def effects(self, numbers: Ints | int, inputs: Ints | int) -> Floats:
        """With the taps held."""
        return np.asarray(self._rows.array[numbers, 2 * self._steps + inputs])

    def lasting_effects(self, numbers: Ints | int, columns: Ints | int) -> Floats:
        """Of banks, once the taps have answered."""
        return np.asarray(self._rows.array[numbers, columns - len(self._feeder.banks)])

    def _read(self, place: Place) -> Floats:
        feeder, banks = self._feeder, len(self._feeder.banks)
        in_phase = np.zeros(self._steps)
        effects: Floats = np.zeros(self._inputs)
        if place.kind == "voltage":
            across = np.array([-1, 1]) / place.pt_ratio
            reading = -np.abs(feeder.by_step("volts", place.nodes) @ across)
            turn = np.exp(-1j * np.angle(-across @ feeder.peak_volts[list(place.nodes)]))
            effects = feeder.effects(place.nodes, turn * across, (), across[:0])
        elif not place.rows:
            reading = feeder.by_step("load_kvar", [self._load_columns[place.element.lower()]])[:, 0]
        else:
            rows, nodes = list(place.rows), self._circuit.row_node[list(place.rows)]
            volts, peak = feeder.by_step("volts", nodes), feeder.peak_volts[nodes]
            scale: Any = self._circuit.phases_implied / 1e3
            peak_scale: Any = scale
            if place.kind == "current":
                scale, peak_scale = (
                    1 / place.ct_ratio / np.maximum(np.abs(v[..., 0]), 1) for v in (volts, peak)
                )
            power = scale * (volts * feeder.by_step("amps", rows).conj()).sum(axis=1)
            reading, in_phase = power.imag, np.abs(power.real)
            by_node, by_row = -1j * feeder.peak_amps[rows].conj(), 1j * peak.conj()
            effects = peak_scale * feeder.effects(nodes.tolist(), by_node, rows, by_row)
        lasting = effects[:banks] + feeder.regulation.answers @ effects[banks:]
        return np.concatenate([reading, in_phase, effects, lasting])

    def at(
        self, kind: str, element: str, terminal: int, phase: int | None, site: Site
    ) -> Place | None:
        """The place of a control for the bank at `site`, with standard instruments.

        None if the model does not follow that element.
        """
        circuit, rows, nodes = self._circuit, range(0), site.nodes
        if branch := self._branches.get(element.lower()):
            rows = range(*branch.rows(terminal).indices(len(circuit.row_node)))
            nodes = tuple(circuit.row_node[rows[: branch.phases]].tolist())
        elif load := self._loads.get(element.lower()):
            nodes = load.nodes[:3]
        by_load = kind == "kvar" and element.lower() in self._load_columns
        if kind in ("kvar", "pf", "current") and not (rows or by_load):
            return None
        first = next((n for n, node in enumerate(nodes) if circuit.node_phase[node] == phase), 0)
        node, other = nodes[first], nodes[(first + 1) % len(nodes)] * site.delta
        phase_kv = circuit.bus_kv[circuit.node_bus[node]] or site.kv
        peak_a = 0.0
        if kind not in ("voltage", "time") and rows:
            peak_a = float(np.abs(self._feeder.by_step("amps", rows)[self._feeder.year]).max())
        elif kind not in ("voltage", "time") and load:
            peak_a = abs(complex(load.kw, load.kvar)) / phase_kv / len(nodes)
        return Place(
            kind,
            element,
            terminal,
            (node, other * (other != node)),
            tuple(rows[first : first + 1] if kind == "current" else rows),
            pt_ratio(1e3 * phase_kv * (math.sqrt(3) if site.delta else 1)),
            1.0 if kind in ("voltage", "time") else ct_ratio(peak_a),
        )

    def choose(self, action: BankAction, kind: str) -> Place | None:
        """Where a control of this kind would be put. None if it has nothing to measure.

        A bank that stays on its pole with the kind of control that it has keeps its instruments.
        """
        stays = (
            action.takes_out.installed.controls if action.takes_out and not action.placed else ()
        )
        if not (own := [control for control in stays if control.type == kind != "time"]):
            return self._new_place(action, kind)
        control, place = own[0], None
        # A band that a user states may be too narrow for a control that sees its own bank.
        if all(other[2:4] == control[2:4] for other in own) and not _is_narrow(action, kind):
            place = self.of_control(control, action.site)
        place = place or self._new_place(action, kind)
        return place and place._replace(pt_ratio=control.pt_ratio, ct_ratio=control.ct_ratio)

    def of_control(self, control: BankControl, site: Site) -> Place | None:
        letter = control.ct_phase if control.type == "current" else control.pt_phase
        phase = {"A": 1, "B": 2, "C": 3}.get(letter)
        return self.at(control.type, control.element, control.terminal, phase, site)

    def _new_place(self, action: BankAction, kind: str) -> Place | None:
        """Beyond its pole, a control does not see its own bank, and its band can be narrow. On
        the source side it sees the load at the pole too, and each of its own steps.
        """
        site, bank = action.site, action.type
        if bank.mode == "semi-automatic":
            return self.at("kvar", site.load.name, 1, None, site) if site.load else None
        if bank.mode == "seasonal":
            return self.at("time", "", 1, None, site)
        if kind in ("voltage", "time"):
            if kind == "voltage" and action.reads_no_voltage:
                return None
            # The units of an existing bank must all read one phase, to switch together.
            if len(action.units) > 1:
                unit = action.units[0][0]
                return self.at(kind, action.elements(None)[0], 1, None, unit)
            return self.at(kind, "", 1, None, site)
        beyond = site.sensor if bank.steps == 1 and kind != "pf" else None
        if kind != "current" and site.feed:
            carried = self._kw(*beyond) / max(self._kw(*site.feed), 1e-9) if beyond else 0
            if not beyond or (carried < _LEAST_SHARE_BEYOND and not _is_narrow(action, kind)):
                return self.at(kind, self._branch(site.feed.branch).name, site.feed[1], None, site)
        # OpenDSS takes a control's current from the element's first terminal, whichever is named.
        if not beyond or (
            kind == "current" and self._branch(beyond.branch).is_transformer and beyond.terminal > 1
        ):
            return None
        # A few customers on a spur say little of when the feeder needs the bank.
        is_slight = abs(self._kva(*beyond)) < bank.kvar / 2
        if kind == "current" and bank.switching.on is None and is_slight:
            return None
        return self.at(kind, self._branch(beyond.branch).name, beyond.terminal, None, site)

    def _branch(self, number: int) -> Branch:
        return self._circuit.branches[number]

    def _kw(self, branch: int, terminal: int) -> float:
        return abs(self._kva(branch, terminal).real)

    def _kva(self, branch: int, terminal: int) -> complex:
        return complex(self._row_va[self._branch(branch).rows(terminal)].sum()) / 1e3

    @cached_property
    def _row_va(self) -> Complexes:
        feeder = self._feeder
        va: Complexes = feeder.peak_volts[self._circuit.row_node] * feeder.peak_amps.conj()
        return va


def _is_narrow(action: BankAction, kind: str) -> bool:
    given = action.type.switching
    band = math.inf if given.on is None else given.on - (given.off or 0)
    return kind == "kvar" and band < action.type.step_kvar
