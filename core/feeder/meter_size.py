"""Hold the size of a meter's readings against the model's load behind that meter."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from varplan.core.engine.allocation import Unit
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.horizon import Horizon, with_reading
from varplan.core.feeder.meter import Meter
from varplan.core.feeder.topology import terminal_bus
from varplan.models.circuit import Floats
from varplan.models.errors import InputError
from varplan.models.profile import Profile
from varplan.models.study import Study

_PLAUSIBLE = 0.25, 2.0
"""The measured peak over the model's load, for a meter that can be this feeder's."""
_ALIKE = 0.8, 1.25
_MUCH_GENERATION = 0.05


class ModelLoad(NamedTuple):
    """What the model has behind a meter, at multipliers of 1 and before any growth."""

    meter: str
    kva: complex
    generation_kw: float
    bank_kvar: float
    kv: float
    """At the meter, line to neutral."""

    @classmethod
    def behind(cls, meter: Meter, feeder: Feeder) -> "ModelLoad":
        circuit, behind = feeder.circuit, meter.behind
        loads = [load.peaks for load in circuit.loads if behind[load.bus]]
        units = [u for u in circuit.generation if behind[circuit.node_bus[max(u.nodes)]]]
        bus = circuit.node_bus[circuit.source_nodes[0]]
        if meter.branch:
            bus = terminal_bus(circuit, meter.branch, meter.terminal)
        return cls(
            meter.label,
            sum((peaks.unshaped / peaks.growth for peaks in loads), 0j),
            sum(unit.kw for unit in units),
            sum(bank.kvar for bank in circuit.banks if behind[bank.bus]),
            float(circuit.bus_kv[bus]),
        )

    def share_read(self, totals: Mapping[Unit, Floats]) -> tuple[float, float]:
        """The least and the most that the load can be at the readings' peak, over the model's."""
        unit, readings = next(iter(totals.items()))
        kw, peak = self.kva.real, float(readings.max()) * (3 * self.kv if unit == "A" else 1)
        least = peak / kw if unit == "kW" else (peak - self.generation_kw) / abs(self.kva)
        return least, (peak + self.generation_kw) / kw


def refuse_other_feeder(
    shares: tuple[float, float], model: ModelLoad, horizon: Horizon, study: Study
) -> None:
    """Raise InputError if the load, between these shares of the model's, cannot be its own."""
    least, most = shares
    if least <= _PLAUSIBLE[1] and most >= _PLAUSIBLE[0]:
        return
    share, bound = (least, "over twice") if least > _PLAUSIBLE[1] else (most, "under a quarter of")
    other = "another element with --meter" if study.meter else "the metered element with --meter"
    error = InputError(
        f"The profile's peak load, {share * model.kva.real:,.0f} kW, is {bound} the model's"
        f" {model.kva.real:,.0f} kW behind {model.meter}, so it cannot be this feeder's. Name"
        f" {other}; correct the unit or the meter's constant with a factor in --columns, as in"
        " kw=NAME*1000; or give --no-allocate, to use only the profile's shape."
    )
    raise with_reading(error, horizon)


def unlike_the_model(profile: Profile | None, feeder: Feeder, meter: Meter) -> list[str]:
    """Warnings for readings that are used only as a shape, and do not fit the model so."""
    if profile is None or profile.measured is None or profile.allocated:
        return []
    model, measured, found = ModelLoad.behind(meter, feeder), profile.measured, []
    kw, kvar = model.kva.real, model.kva.imag
    low, high = _ALIKE
    sizes = [
        (profile.peak_kw, low * kw, kw, high * kw, "kW"),
        # The meter sees the loads' kvar less what existing banks give.
        (profile.peak_kvar, 0.7 * (kvar - model.bank_kvar), kvar, 1.5 * kvar, "kvar"),
    ]
    if not measured.kw and model.kv:
        unit, per_kva = ("kVA", 1.0) if measured.kva else ("A", 1 / (3 * model.kv))
        read = np.sum(measured.kva, axis=0) if measured.kva else np.mean(measured.amps, axis=0)
        total = abs(model.kva) * per_kva
        sizes.append((float(read.max()), low * kw * per_kva, total, high * total, unit))
    found += [
        f"The profile peaks at {peak:,.0f} {unit}, and the model's loads add up to {total:,.0f}"
        f" {unit}. Only the profile's shape is used: its peak is the model's load."
        for peak, least, total, most, unit in sizes
        if peak and not least < peak < most
    ]
    if min(profile.kw_multipliers) < 0:
        found.append("The profile exports at times, and as a shape it makes every load generate.")
    elif model.generation_kw > _MUCH_GENERATION * kw and not feeder.case.translated:
        found.append("The meter sees the model's generation too, so that is subtracted twice.")
    if profile.kvar_multipliers and np.median(profile.kvar_multipliers) < 0:
        found.append("The profile's kvar is mostly leading, and as a shape it makes the loads so.")
    return [f"{text} Without --no-allocate, the measured load is studied." for text in found]
