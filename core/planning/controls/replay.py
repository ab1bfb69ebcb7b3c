"""Play every control on the linear feeder, for many plans at once.

A bank that a plan switches has a level, and the replay turns that into ON and OFF settings. Those
are the settings that are ordered, so the search chooses them with the rest of the plan.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from varplan.core.planning.actions.action import Action, BankDevice, Plan
from varplan.core.planning.actions.new_bank import BankAction
from varplan.core.planning.controls import switching
from varplan.core.planning.controls.levers import Levers
from varplan.core.planning.controls.sensors import Place, Sensors
from varplan.core.planning.sensitivity.linear_feeder import LinearFeeder
from varplan.core.planning.sensitivity.rows import Rows
from varplan.models.bank import Controller
from varplan.models.circuit import Flags, Floats, Ints
from varplan.models.existing_bank import BankControl

PF_OFF = -0.99
_BAND_OVER_OWN_STEP = {"voltage": 1.5, "kvar": 1.25, "current": 1.5}
_LEAST_VOLTAGE_BAND_V, _LEAST_CURRENT_BAND_A = 3.0, 5.0
_KVAR_BAND_OVER_STEP, _CURRENT_BAND_OVER_PEAK = 0.25, 0.15
_PF_KVAR_OVER_STEP = 1.15
_LOAD_BAND_SHARE = 0.2
_BAND_SHARES = 0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5
_FLAT, _LIGHT_LOAD = 0.85, 0.3
"""A flow that never falls below the first share of its peak is taken to fall to the second."""


class Slot(NamedTuple):
    """A bank in the replay. Schedules and sensors are row numbers, and 0 stands for none."""

    column: float = 0
    step_kvar: float = 0
    steps: float = 1
    today: float = 0
    """The schedule of the steps that it has on with no plan."""
    schedule: float = 0
    """With the plan. If it has a sensor, this is only where the replay starts from."""
    missed: float = 0
    """What the replay of today gets wrong, such as by an override, and has to add."""
    sensor: float = 0
    order: float = 0
    """Controls act from the highest down."""
    level: float = math.nan
    """NaN where `on` is given."""
    on: float = 0
    band: float = 0
    band_share: float = 0
    """Of the reading's range: the least band that keeps its operations within the limit."""
    unit: float = 1
    """Settings are rounded to this."""
    by_current: float = 0
    by_voltage: float = 0
    on_slope: float = 0
    off_slope: float = 0
    """Under pf control, the settings are these shares of the kW."""
    is_ours: float = 0


class Play(NamedTuple):
    """The first axis of each array runs over plans, the second over slots or inputs."""

    slots: Ints
    step_kvar: Floats
    steps_on: Floats
    on: Floats
    band: Floats
    inputs: Ints
    """Of the linear feeder: the slots' columns, every tap, and then any levers."""
    amounts: Floats
    """By step too: their changes from today."""
    faults: Floats
    """Of the banks that the plan switches: the operations too many in a day."""
    settings: Floats
    """By regulator unit, as in `Regulation.settings`."""


class _Part(NamedTuple):
    """What one action adds to a replay."""

    slots: tuple[int, ...]
    """That of the bank which it switches comes first."""
    takes_out: int | None
    settings: tuple[tuple[int, tuple[float, ...]], ...]
    curves: tuple[int, ...]


class Replay:
    def __init__(self, feeder: LinearFeeder) -> None:
        problem = self._problem = feeder.problem
        self.feeder, self.sensors = feeder, Sensors(feeder)
        self._levers = Levers(feeder)
        self._slots = Rows[Slot](len(Slot._fields))
        self._schedules = Rows[object](feeder.step_count)
        self._slot(Slot())
        self._schedules.number(None, lambda: 0)
        self.part, self.window = cache(self._part), cache(self._window)
        self._band_share = cache(self._least_band_share)
        self._unit_places = {unit.number: n for n, unit in enumerate(feeder.units)}
        samples = [base.scenario.sample.steps for base in feeder.baselines]
        self._steps = np.concatenate(samples)
        repeats = [
            bool(problem.horizon.repeat_h) and np.array_equal(steps, range(problem.step_count))
            for steps in samples
        ]
        self._latch = switching.Latch(feeder.spans, repeats)
        here, days = np.arange(feeder.year.stop), problem.horizon.days()[self._steps[feeder.year]]
        self._before = here - (np.diff(self._steps[feeder.year], prepend=-2) == 1)
        for span, again in zip(feeder.spans, repeats, strict=True):
            if span.start < len(here):
                self._before[span.start] = span.stop - 1 if again else span.start
        self._day_starts = np.flatnonzero((np.diff(days, prepend=-1) != 0) | (self._before >= here))
        self.stand_ins: dict[Action, Action] = {}
        """What is played for a pinned action whose control is not settled."""
        self._acting = self._existing_controls()

    def _slot(self, slot: Slot) -> int:
        return self._slots.number(slot, lambda: slot)

    def _schedule(self, steps_on: Floats | Ints | Flags | int) -> int:
        row = np.broadcast_to(steps_on, self.feeder.step_count).astype(np.float32)
        return self._schedules.number(row.tobytes(), lambda: row)

    def _units_today(self, device: BankDevice) -> list[Slot]:
        units = zip(device.unit_sites, device.installed.units, device.installed.numbers)  # noqa: B905
        return [
            Slot(
                self.feeder.column(((site, 1.0),)),
                unit.kvar / unit.steps,
                unit.steps,
                self._schedule(self.feeder.by_step("bank_steps", [number])[:, 0]),
            )
            for site, unit, number in units
        ]

    def _existing_controls(self) -> list[tuple[int, int]]:
        """The device and the slot of each of today's banks that can answer a plan."""
        self._acting, found = [], []
        for device in () if self._problem.scripts.frozen else self._problem.space.devices.banks:
            units = zip(device.unit_sites, device.installed.units, strict=True)
            for (site, unit), slot in zip(units, self._units_today(device), strict=True):
                for control in unit.controls[:1]:
                    place = self.sensors.of_control(control, site)
                    if place and control.type in ("voltage", "kvar", "current", "pf"):
                        slot = slot._replace(schedule=slot.today)
                        found.append((device.number, self._with_settings(slot, place, control)))
        self._acting = [(number, self._slot(slot)) for number, slot in found]
        if not found:
            return []
        play = self.play([()])
        replayed = dict(zip(play.slots[0].tolist(), play.steps_on[0], strict=True))
        missed = (
            self._schedule(self._schedules.array[int(slot.today)] - replayed[self._slot(slot)])
            for _, slot in found
        )
        return [(n, self._slot(slot._replace(missed=next(missed)))) for n, slot in found]

    def _sensing(self, slot: Slot, place: Place) -> Slot:
        bus = self._problem.circuit.node_bus[place.nodes[0]]
        return slot._replace(
            sensor=self.sensors.number(place),
            # From the far end inwards, since a control measures the banks beyond it.
            order=1 + max(self._problem.feeder.topology.depth[bus], 0) + (not place.rows) / 2,
            by_current=place.kind == "current",
            by_voltage=place.kind == "voltage",
        )

    def _with_settings(self, slot: Slot, place: Place, control: BankControl | Controller) -> Slot:
        slot = self._sensing(
            slot, place._replace(pt_ratio=control.pt_ratio, ct_ratio=control.ct_ratio)
        )
        if place.kind != "pf":
            sign = -1 if place.kind == "voltage" else 1
            on, off = sign * control.on_setting, sign * control.off_setting
            return slot._replace(on=on, band=on - off)
        if isinstance(control, Controller):
            least = (control.min_kvar_pct or 50) / 100 * slot.step_kvar
        else:
            least = control.least_kvar or 0.0
        slopes = map(_kvar_per_kw, (control.on_setting, control.off_setting))
        return slot._replace(on=least, on_slope=next(slopes), off_slope=next(slopes))

    def _part(self, action: Action, widening: float) -> _Part | None:
        """None if its bank's control has nothing to measure."""
        action = self.stand_ins.get(action, action)
        slots = [
            Slot(self.feeder.column(units), kvar, schedule=self._schedule(1))
            for units, kvar in action.fixed_kvar
        ]
        if isinstance(action, BankAction) and action.switched:
            if (switched := self._switched(action, widening)) is None:
                return None
            slots.insert(0, switched)
        slots += self._units_today(action.takes_out) if action.takes_out else []
        settings = [
            (self._unit_places[number], tuple(setting))
            for number, setting in action.regulator_settings.items()
            if number in self._unit_places
        ]
        curves = tuple(map(self._levers.number, action.curves))
        taken = action.takes_out.number if action.takes_out else None
        return _Part(tuple(map(self._slot, slots)), taken, tuple(settings), curves)

    def place(self, action: BankAction) -> Place | None:
        if (given := action.type.switching.controller) and given.type != "season":
            return self.sensors.at(
                given.type, given.element, given.terminal, given.phase, action.site
            )
        return self.sensors.choose(action, action.type.switching.control or "kvar")

    def _switched(self, action: BankAction, widening: float) -> Slot | None:
        bank, given, place = action.type, action.type.switching, self.place(action)
        kvar = bank.step_kvar * (action.units[0][1] if len(action.units) == 1 else 1)
        slot = Slot(self.feeder.column(action.units), kvar, bank.steps, is_ours=1)
        slot = slot._replace(schedule=self._schedule(bank.steps))
        if place is None:
            return slot if given.controller else None
        if place.kind == "time":
            if (hours := self._problem.horizon.hours) is None or not (
                window := self.window(action)
            ):
                return None
            closed = switching.follow_clock(hours[self._steps] % 24, *window)
            if bank.mode == "seasonal":
                closed = switching.follow_clock(self._months[self._steps], *window, 12)
            return slot._replace(schedule=self._schedule(bank.steps * closed))
        if given.controller:
            return self._with_settings(slot, place, given.controller)
        slot = self._sensing(slot, place)
        own = max(-kvar * float(self.sensors.effects(int(slot.sensor), int(slot.column))), 0)
        if place.kind == "pf":
            least_pct = math.ceil(100 * _PF_KVAR_OVER_STEP * widening * own / bank.step_kvar)
            on, off = map(_kvar_per_kw, (self._problem.study.pf_target, PF_OFF))
            return slot._replace(on=least_pct / 100 * bank.step_kvar, on_slope=on, off_slope=off)
        if given.on is not None and given.off is not None:
            scale = {"voltage": -1, "current": 1 / place.ct_ratio}.get(place.kind, 1)
            return slot._replace(on=scale * given.on, band=scale * (given.on - given.off))
        least, unit = _KVAR_BAND_OVER_STEP * kvar, 10 ** math.floor(math.log10(kvar / 15))
        if place.kind == "voltage":
            # A model's own PT need not give 120 V.
            scale = max(round(-float(self.sensors.readings(int(slot.sensor)).min()) / 120), 1)
            least, unit = scale * _LEAST_VOLTAGE_BAND_V, scale / 2
        elif place.kind == "current":
            peak = float(self.sensors.in_phase(np.array(int(slot.sensor))).max())
            least = max(_CURRENT_BAND_OVER_PEAK * peak, _LEAST_CURRENT_BAND_A / place.ct_ratio)
            unit = 0.05
        level = 0.5 if bank.level is None else bank.level
        share = self._band_share(min(level, 1))
        if place.kind == "kvar" and not place.rows:  # a load, which the bank has to follow
            least, unit, share = unit / 10, unit / 10, _LOAD_BAND_SHARE
        band = widening * max(least, _BAND_OVER_OWN_STEP[place.kind] * own)
        return slot._replace(level=level, band=band, band_share=widening * share, unit=unit)

    def _demand(self, source_kva: np.ndarray, bank_steps: Ints) -> Floats:
        """The feeder's need for vars, from 0 at its least to 1 at its most."""
        sizes = [bank.kvar / bank.steps for bank in self._problem.circuit.banks]
        kvar = source_kva.imag + bank_steps[:, : len(sizes)] @ np.array(sizes)
        signal = kvar if np.ptp(kvar) > 0.1 * np.abs(kvar).max() else source_kva.real
        demand: Floats = (signal - signal.min()) / (np.ptp(signal) or 1)
        return demand

    def _least_band_share(self, level: float) -> float:
        """The sample may lack the day on which a control is busiest, so this takes every day."""
        problem, today = self._problem, self._problem.reference
        if not (most := problem.study.max_operations) or not problem.horizon.chronological:
            return 0.0
        demand, days = self._demand(today.source_kva, today.bank_steps), problem.horizon.days()
        latch = switching.Latch([slice(0, len(demand))], [bool(problem.horizon.repeat_h)])
        for share in _BAND_SHARES:
            on = share + level * (1 - share)
            closed = latch.closed(demand > on, demand < on - share)
            if switching.operations_per_day(closed.astype(int), days).max() <= most:
                break
        return share

    def _window(self, action: BankAction) -> tuple[float, float] | None:
        """A clock's ON and OFF hours, or a seasonal bank's months."""
        given, horizon, year = action.type.switching, self._problem.horizon, self.feeder.year
        if given.controller:
            return given.controller.on_setting, given.controller.off_setting
        if given.on is not None and given.off is not None:
            return given.on, given.off
        if horizon.hours is None or not horizon.chronological:
            return None
        level, today = min(action.type.level or 0.5, 1), self._problem.reference
        if action.type.mode == "seasonal":
            demand = self._demand(today.source_kva, today.bank_steps)
            by_month = np.bincount(self._months - 1, demand) / np.bincount(self._months - 1).clip(1)
            threshold = by_month.min() + level * np.ptp(by_month)
            return switching.best_season(self._months, demand - threshold)
        demand = self._demand(*(self.feeder.by_step(n)[year] for n in ("source_kva", "bank_steps")))
        prices = self.feeder.billing.prices if horizon.prices is not None else 1
        gain = self.feeder.hours[0] * prices * (demand - level)
        return switching.best_window(horizon.hours[self._steps[year]] % 24, horizon.step_h, gain)

    @cached_property
    def _months(self) -> Ints:
        return self._problem.horizon.months()

    def can_play(self, action: Action) -> bool:
        return self.part(action, 1.0) is not None

    def play(self, plans: Sequence[Plan], widening: float = 1.0) -> Play:
        """`widening` multiplies each dead band that is ours to choose."""
        regulation, lists, curves = self.feeder.regulation, [], [list[int]() for _ in plans]
        settings = np.tile(regulation.settings, (len(plans), 1, 1))
        for row, plan in enumerate(plans):
            own: list[int] = []
            gone = []
            for action in plan:
                part = self.part(action, widening)
                assert part
                own += part.slots
                curves[row] += part.curves
                gone.append(part.takes_out)
                for unit, setting in part.settings:
                    settings[row, unit] = setting
            lists.append([slot for device, slot in self._acting if device not in gone] + own)
        width = max(1, *map(len, lists))
        numbers = np.array([own + [0] * (width - len(own)) for own in lists])
        order = np.argsort(-self._slots.array[numbers, Slot._fields.index("order")], 1, "stable")
        numbers = np.take_along_axis(numbers, order, 1)
        table = dict(zip(Slot._fields, np.moveaxis(self._slots.array[numbers], 2, 0), strict=True))
        columns, schedules = table["column"].astype(int), self._schedules.array
        today, steps_on = (schedules[table[name].astype(int)] for name in ("today", "schedule"))
        kvar = (steps_on - today) * table["step_kvar"][..., None]
        on, band = table["on"].copy(), table["band"].copy()
        controlled = int((table["sensor"] > 0).sum(axis=1).max())
        set_taps = regulation.taps(settings, columns[:, :0], kvar[:, :0])
        # A voltage control reads every other bank, so all are played once more.
        for k in [*range(controlled)] * (1 + (controlled > 1 and bool(table["by_voltage"].any()))):
            own_table = {name: values[:, k, None] for name, values in table.items()}
            found = self._follow(own_table, columns, kvar, set_taps, steps_on[:, k])
            steps_on[:, k], on[:, k, None], band[:, k, None] = found
            kvar[:, k] = (steps_on[:, k] - today[:, k]) * own_table["step_kvar"]
        taps = regulation.taps(settings, columns, kvar)
        tap_inputs = np.tile(len(self.feeder.banks) + np.arange(taps.shape[1]), (len(plans), 1))
        faults = np.zeros(len(plans))
        most = self._problem.study.max_operations
        if most and self._problem.horizon.chronological and (ours := table["is_ours"] > 0).any():
            in_year = steps_on[ours][:, self.feeder.year]
            by_day = np.add.reduceat(
                np.abs(in_year - in_year[:, self._before]), self._day_starts, 1
            )
            np.add.at(faults, np.nonzero(ours)[0], np.maximum(by_day.max(axis=1) - most, 0))
        inputs, amounts = np.hstack([columns, tap_inputs]), np.concatenate([kvar, taps], axis=1)
        if any(curves):
            inputs, amounts = self._with_levers(curves, settings, inputs, amounts, width)
        return Play(
            numbers, table["step_kvar"], steps_on, on, band, inputs, amounts, faults, settings
        )

    def _with_levers(
        self, curves: list[list[int]], settings: Floats, inputs: Ints, amounts: Floats, slots: int
    ) -> tuple[Ints, Floats]:
        """Levers answer the banks and the taps, and taps answer them. Banks stay as they are."""
        width, taps = max(map(len, curves)), slice(slots, inputs.shape[1])
        numbers = np.array([own + [0] * (width - len(own)) for own in curves])
        inputs = np.hstack([inputs, self._levers.inputs(numbers)])
        amounts = np.pad(amounts, ((0, 0), (0, width), (0, 0)))
        others = np.delete(np.arange(inputs.shape[1]), taps)
        for _ in range(2):
            self._levers.follow(numbers, inputs, amounts)
            if self.feeder.units:
                amounts[:, taps] = self.feeder.regulation.taps(
                    settings, inputs[:, others], amounts[:, others]
                )
        return inputs, amounts

    def _follow(
        self, slot: dict[str, Floats], columns: Ints, kvar: Floats, taps: Floats, steps_on: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """One control of each plan: its steps in service, its ON setting and its band.

        `taps` are the changes that the plan's regulator settings make.
        """
        sensors, sensor = self.sensors, slot["sensor"].astype(int)
        drop = -sensors.lasting_effects(sensor, slot["column"].astype(int)) * slot["step_kvar"]
        by_tap = sensors.effects(sensor, len(self.feeder.banks) + np.arange(taps.shape[1]))
        signal = sensors.readings(sensor[:, 0]) + drop * steps_on
        signal += (sensors.lasting_effects(sensor, columns)[:, None] @ kvar)[:, 0]
        signal += (by_tap[:, None] @ taps)[:, 0] if taps.size else 0
        in_phase, by_current = sensors.in_phase(sensor[:, 0]), slot["by_current"] > 0
        read = partial(_reading, signal, in_phase, by_current if by_current.any() else None)
        in_year = read(0)[:, self.feeder.year]
        least, most = in_year.min(axis=1, keepdims=True), in_year.max(axis=1, keepdims=True)
        least = np.where((least > _FLAT * most) & (most > 0), _LIGHT_LOAD * most, least)
        band = np.maximum(slot["band"], slot["band_share"] * (most - least))
        band, is_given = np.ceil(band / slot["unit"] - 1e-4) * slot["unit"], np.isnan(slot["level"])
        on = switching.closing_point(least, most, slot["level"], band, drop, slot["steps"])
        on = np.where(is_given, slot["on"], np.rint(on / slot["unit"]) * slot["unit"])
        band = np.where(is_given, slot["band"], band)
        close_above, open_below = on, on - band
        if (by_pf := slot["off_slope"] != 0).any():
            close_above = np.where(by_pf, np.maximum(on, slot["on_slope"] * in_phase), on)
            open_below = np.where(by_pf, slot["off_slope"] * in_phase, open_below)
        closed = self._schedules.array[slot["missed"][:, 0].astype(int)]
        for step in range(int(slot["steps"].max())):
            closes, opens = read(step * drop) > close_above, read((step + 1) * drop) < open_below
            closed += self._latch.closed(closes, opens) & (slot["steps"] > step)
        return np.where(sensor > 0, np.clip(closed, 0, slot["steps"]), steps_on), on, band


def _reading(
    signal: Floats, in_phase: Floats, by_current: Flags | None, less: Floats | int
) -> Floats:
    net: Floats = signal - less
    return net if by_current is None else np.where(by_current, np.hypot(in_phase, net), net)


def _kvar_per_kw(power_factor: float) -> float:
    """A negative power factor leads. The result is never zero, which stands for no control."""
    return math.copysign(math.tan(math.acos(min(abs(power_factor), 1 - 1e-9))), power_factor)
