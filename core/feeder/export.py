"""Write the OpenDSS scripts of a run: banks.dss, and run.dss around it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from varplan.core.feeder.horizon import Horizon
from varplan.core.feeder.shapes import profile_shapes
from varplan.core.feeder.topology import Topology, end_buses
from varplan.models.bank import Bank, Controller
from varplan.models.case import MASTER, Case
from varplan.models.circuit import BankState, Branch, Circuit, HeldSwitch
from varplan.models.solves import BANKS_SCRIPT, MODEL_FOLDER, RUN_SCRIPT, Deck, StartState
from varplan.models.study import Study

MAX_ITERATIONS = 1000
MAX_CONTROL_ITERATIONS = 200
TOLERANCE = 1e-8
_SERIES_TOLERANCE = 1e-6
_START_HEADING = "! The cycle repeats: taps and banks start it as they end it."
SAFEGUARD = "! varplan: keeps OpenDSS from crashing"
"""Ends a line that is added to the model, and that the user's own master needs too."""
_OPENING = f"Redirect {MODEL_FOLDER}/{MASTER}"


def word(name: str) -> str:
    """A name from the user's model as one OpenDSS token, whatever it holds."""
    if re.fullmatch(r"[\w.\-]+", name):
        return name
    opening, closing = next(pair for pair in ('""', "''", "[]", "{}", "()") if pair[1] not in name)
    return opening + name + closing


def script_bytes(lines: Sequence[str], encoding: str) -> bytes:
    return "\n".join([*lines, ""]).encode(encoding, errors="replace")


def with_master(case: Case, master: bytes) -> Case:
    return replace(case, files={**case.files, MASTER: master})


def base_deck(case: Case) -> Deck:
    return _deck(case, [_OPENING, f"Set maxcontroliter={MAX_CONTROL_ITERATIONS}", "Solve"], {})


def _deck(case: Case, run: list[str], others: dict[str, list[str]]) -> Deck:
    files = {f"{MODEL_FOLDER}/{name}": content for name, content in case.files.items()}
    for name, lines in {**others, RUN_SCRIPT: run}.items():
        files[name] = script_bytes(lines, case.encoding)
    return Deck(files, case.encoding, case.origins)


@dataclass(frozen=True)
class ScriptWriter:
    """Writes a study's decks: the model, a plan in banks.dss, and run.dss, which solves both."""

    case: Case
    circuit: Circuit
    topology: Topology
    study: Study
    horizon: Horizon
    switches: bool
    """Whether any new bank can have a controller."""
    load_scale: float = 1.0
    """See `Deck.load_scale`."""

    @cached_property
    def prefix(self) -> str:
        """What our element names start with, and none of the model's does."""
        prefixes = (f"varplan{n if n > 1 else ''}_" for n in count(1))
        taken = [name for name in self.circuit.element_names if name.startswith("varplan")]
        return next(p for p in prefixes if not any(name.startswith(p) for name in taken))

    @property
    def frozen(self) -> bool:
        return self.study.controls == "frozen" or self.circuit.control_mode == "off"

    def deck(self, lines: Sequence[str] = (), banks: Sequence[Bank] = ()) -> Deck:
        """`lines` are the plan's, and `banks` those that they add or put under a new control."""
        circuit = self.circuit
        shapes, profile = profile_shapes(self.case, circuit, self.horizon, self.prefix, word)
        run = [
            "! Reproduces the figures in result.json. Compile this file in OpenDSS.",
            _OPENING,
            f"{self._iteration_limits} tolerance={circuit.tolerance:g}",
            *self._base_state(),
            *profile,
            f"Redirect {BANKS_SCRIPT}",
            *self._clock(),
            "Solve",
        ]
        script = self._held_lines(banks=self.study.controls != "frozen")
        script += self._safeguards
        if levels := circuit.voltage_levels_kv:
            script += [
                "",
                "! The model sets no voltage bases, and may not converge without them.",
                f"Set voltagebases=[{' '.join(f'{kv:.7g}' for kv in levels)}]",
                "CalcVoltageBases",
            ]
        plan = [*self._control_mode(banks), *lines]
        if plan:
            script += ["", "! Room for every control to settle", self._iteration_limits, *plan]
        header = "! The plan. Redirect this file after the feeder's own master."
        deck = _deck(self.case, run, {BANKS_SCRIPT: [header, *script], **shapes})
        return replace(deck, load_scale=self.load_scale)

    def stage(self, year: int, lines: Sequence[str], banks: Sequence[Bank]) -> bytes:
        """The script of what is built in a later year."""
        header = f"! To build in year {year}. Redirect this after banks.dss and earlier stages."
        script = [header, self._iteration_limits, *self._control_mode(banks), *lines]
        return script_bytes(script, self.case.encoding)

    def part_run(self, deck: Deck, steps: Sequence[int], load_scale: float) -> bytes:
        """The deck's run.dss, cut to these adjacent steps and with the load so scaled."""
        scale = load_scale * max((load.peaks.load_mult for load in self.circuit.loads), default=1)
        lines = [
            f"Set LoadMult={scale:.10g}" + f" GenMult={load_scale:.10g}" * self.case.translated
        ]
        if self.horizon.hours is not None:
            start_s = round(3600 * (self.horizon.hours[steps[0]] - self.horizon.step_h))
            lines.append("Set hour={} sec={} number={}".format(*divmod(start_s, 3600), len(steps)))
        opening = deck.files[RUN_SCRIPT].rstrip().removesuffix(b"Solve")
        return opening + "\n".join([*lines, "Solve", ""]).encode()

    @cached_property
    def _safeguards(self) -> list[str]:
        lines = self.case.files[MASTER].split(b"\n")
        ours = (line for line in lines if line.endswith(SAFEGUARD.encode()))
        return [line.decode(self.case.encoding) for line in ours]

    def capacitor_lines(self, bank: Bank, *, idle: bool = False) -> list[str]:
        """A Capacitor per step: the engine's own steps deliver the wrong kvar on a delta bank."""
        bus = word(".".join(map(str, (bank.bus, *bank.nodes))))
        circuit = self.circuit
        kvar = bank.kvar / bank.steps / circuit.phases_implied
        is_usual_hz = circuit.frequency_hz == circuit.default_frequency_hz
        hz = "" if is_usual_hz else f" basefreq={circuit.frequency_hz:g}"
        # `phases` has to come before `conn`, or a delta bank comes out unbalanced.
        return [
            f"New Capacitor.{name} phases={bank.phases} bus1={bus} conn={bank.connection}"
            f" kv={bank.kv:.10g} kvar={kvar:.12g}{hz}{' states=[0]' if idle else ''}"
            for name in bank.elements
        ]

    def control_lines(self, bank: Bank) -> list[str]:
        """A CapControl for each element: a step of a new bank, or a unit of an existing one."""
        if not bank.controller:
            return []
        if bank.controller.type == "season":
            return self._season_lines(bank.elements[0], bank.controller)
        number = self._sensing_conductor(bank, bank.controller)
        phase = f" ptphase={number} ctphase={number}" if number > 1 else ""
        return [
            _control_line(self._control_name(name), name, bank.controller, min(n, bank.steps - 1))
            + phase
            for n, name in enumerate(bank.elements)
        ]

    def _season_lines(self, name: str, control: Controller) -> list[str]:
        """A control follows a shape that changes between two steps, when the crew comes."""
        horizon = self.horizon.whole
        assert horizon.hours is not None
        on, off = control.on_setting, control.off_setting
        closed = ((horizon.months() - on) % 12 < (off - on) % 12).astype(int)
        edges = np.flatnonzero(np.diff(closed))
        steps = [0, *np.column_stack([edges, edges + 1]).ravel(), len(closed) - 1]
        inward = horizon.step_h * np.array([-1, *[0.4, -0.4] * len(edges), 0.4])
        hours = " ".join(f"{hour:.10g}" for hour in horizon.hours[steps] + inward)
        return [
            f"! A crew closes it as month {on:g} starts, and opens it as month {off:g} does.",
            "! The hours of this shape are those of run.dss's clock.",
            f"New Loadshape.{name}_season npts={len(steps)} interval=0 hour=[{hours}]"
            f" mult={closed[steps].tolist()}",
            f"New CapControl.{name} capacitor={name} element=Capacitor.{name} type=follow"
            f" ControlSignal={name}_season delay=1 delayoff=1 deadtime=0",
        ]

    def _sensing_conductor(self, bank: Bank, control: Controller) -> int:
        """OpenDSS counts the conductors of the monitored terminal, whatever phases they are."""
        circuit, phases = self.circuit, list(bank.nodes)
        if control.phase and (branch := self._branches.get(control.element.lower())):
            phases = circuit.node_phase[circuit.row_node[branch.rows(control.terminal)]].tolist()
        return phases.index(control.phase) + 1 if control.phase in phases[: bank.phases] else 1

    @cached_property
    def _branches(self) -> dict[str, Branch]:
        return {branch.name.lower(): branch for branch in self.circuit.branches}

    def _control_name(self, capacitor: str) -> str:
        return capacitor if capacitor.startswith(self.prefix) else self.prefix + capacitor

    @property
    def _iteration_limits(self) -> str:
        circuit = self.circuit
        controls = max(circuit.max_control_iterations, MAX_CONTROL_ITERATIONS)
        return f"Set maxiterations={circuit.max_iterations} maxcontroliter={controls}"

    def _held_lines(self, *, banks: bool = True) -> list[str]:
        lines = [line for switch in self.circuit.held_switches for line in _switch_lines(switch)]
        if banks:
            lines += [line for bank in self.circuit.held_banks for line in _bank_state_lines(bank)]
        comment = "! These stay as the model leaves them. 'Set mode' would otherwise reset them."
        lines = ["", comment, *lines] if lines else []
        if opened := disable_lines([*self.circuit.switched_off]):
            lines += ["", "! The model opens these. OpenDSS solves that reliably only so.", *opened]
        return lines

    def _base_state(self) -> list[str]:
        """What run.dss does to the model before the plan is added."""
        circuit, frozen = self.circuit, self.study.controls == "frozen"
        lines = self._held_lines()
        if circuit.direct_mode:
            lines.append("Set mode=snap")
        if frozen:
            protective = {name for names in circuit.protection.values() for name in names}
            lines += [
                "! Taps and existing banks stay where the base snapshot leaves them.",
                "Solve",
                # Not controlmode=off, which would stop the new controllers too.
                *disable_lines([name for name in circuit.controls if name not in protective]),
            ]
        return lines

    def makes_static(self, banks: Sequence[Bank]) -> bool:
        """Timed controls change the base case too, so that holds for every plan of the study."""
        if self.circuit.control_mode == "timed":
            return self.switches
        return self.circuit.control_mode == "off" and any(bank.controller for bank in banks)

    def _control_mode(self, banks: Sequence[Bank]) -> list[str]:
        if not self.makes_static(banks):
            return []
        lines = ["", "! Switched banks need controls that settle within each solve."]
        if self.circuit.control_mode == "off":
            lines += ["! The model's own controls stay off.", *disable_lines(self.circuit.controls)]
        return [*lines, "Set controlmode=static"]

    def _clock(self) -> list[str]:
        horizon = self.horizon
        if horizon.hours is None:
            return []
        # A loose tolerance misjudges small savings badly where generators hold voltages.
        holds_voltage = any(unit.holds_voltage for unit in self.circuit.generation)
        tolerance = max(self.circuit.tolerance, TOLERANCE if holds_voltage else _SERIES_TOLERANCE)
        lines = [
            "! The Zone Losses kWh registers of these meters add up to loss_kwh: Show Meters.",
            "BatchEdit EnergyMeter..* enabled=no",
            *self._meters(),
            f"Set mode={horizon.mode} number={horizon.engine_steps}"
            f" stepsize={horizon.step_h * 3600:.10g}s tolerance={tolerance:g}",
        ]
        if horizon.start_h:
            hour, seconds = divmod(round(horizon.start_h * 3600), 3600)
            lines.append(f"Set hour={hour} sec={seconds}")
        if holds_voltage:
            lines += [
                "! After 'Set mode', a generator at a limit is a little off until Y is rebuilt.",
                "_SolveNoControl",
                "BuildY",
            ]
        return lines

    def _meters(self) -> list[str]:
        """One on each branch that leaves a source, so that their zones cover the circuit."""
        sources, joins = self.topology.sources, self.topology.joins
        leaving = dict.fromkeys(n for pair in joins if sources & {*pair} for n in joins[pair])
        lines = []
        for number, index in enumerate(leaving, start=1):
            branch = self.circuit.branches[index]
            near = next(
                n for n, bus in enumerate(end_buses(self.circuit, branch), 1) if bus in sources
            )
            lines.append(
                f"New EnergyMeter.{self.prefix}{number} element={word(branch.name)} terminal={near}"
            )
        return lines


def starting_from(deck: Deck, start: StartState | None) -> Deck:
    """The deck, with banks.dss setting the taps and bank states that the first step meets."""
    if start is None:
        return deck
    lines = ["", _START_HEADING]
    lines += [f"Edit {word(name)} wdg={winding} tap={tap!r}" for name, winding, tap in start.taps]
    lines += [line for bank in start.banks for line in _bank_state_lines(bank)]
    plan = deck.files[BANKS_SCRIPT].partition(f"\n{_START_HEADING}".encode(deck.encoding))[0]
    script = plan + script_bytes(lines, deck.encoding)
    return replace(deck, files={**deck.files, BANKS_SCRIPT: script})


def _bank_state_lines(bank: BankState) -> list[str]:
    """An edit makes a CapControl take its bank's present state as the one to reset to."""
    states = f"Edit {word(bank.name)} states=[{' '.join(map(str, bank.steps))}]"
    return [states, *(f"Edit {word(name)} enabled=yes" for name in bank.controls)]


def _switch_lines(switch: HeldSwitch) -> list[str]:
    lines, name = disable_lines(switch.controls), word(switch.element)
    for terminal in range(1, switch.terminals + 1):
        opened = [pole.number for pole in switch.opened if pole.terminal == terminal]
        if len(opened) == switch.phases:
            lines.append(f"Open {name} {terminal}")
        else:
            lines += [f"Close {name} {terminal}", *(f"Open {name} {terminal} {n}" for n in opened)]
    return lines


def disable_lines(names: Sequence[str]) -> list[str]:
    return [f"Edit {word(name)} enabled=no" for name in names]


def _control_line(name: str, capacitor: str, control: Controller, step: int) -> str:
    delays = control.delays_s
    # `type` has to come before the settings, or those of a pf control revert to their defaults.
    line = (
        f"New {word(f'CapControl.{name}')} capacitor={word(capacitor)}"
        f" element={word(control.element or f'Capacitor.{capacitor}')} terminal={control.terminal}"
        f" type={control.type} ptratio={control.pt_ratio:.10g} ctratio={control.ct_ratio:.10g}"
        f" ONsetting={control.on_setting:.10g} OFFsetting={control.off_setting:.10g}"
        f" delay={delays[step]:g} delayoff={delays[-1 - step]:g}"
    )
    if control.min_kvar_pct is not None:
        line += f" pctMinkvar={control.min_kvar_pct:g}"
    if control.override_vmin_v is not None:
        line += f" voltoverride=yes vmin={control.override_vmin_v:g}"
        line += f" vmax={control.override_vmax_v:g}"
    if control.reclose_block_s is not None:
        line += f" deadtime={control.reclose_block_s:g}"
    return line
