"""The voltage limits of each bus: a standard's by voltage level, or the study's own."""

import math

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.models.circuit import Floats
from varplan.models.study import Study

# Each standard's name, then up to which line-to-line kV each pair of limits holds, in per unit.
_STANDARDS: dict[str, tuple[str, tuple[tuple[float, float, float], ...]]] = {
    "ansi": ("ANSI C84.1 Range A", ((0.61, 0.95, 1.05), (math.inf, 0.975, 1.05))),
    "prodist": ("PRODIST", ((2.3, 0.92, 1.05), (68.0, 0.93, 1.05), (math.inf, 0.95, 1.05))),
    "en50160": ("EN 50160", ((math.inf, 0.9, 1.1),)),
}
_BUS_BRANCH_PU = 0.94, 1.06


def _standard(study: Study, feeder: Feeder) -> str | None:
    if study.voltage_standard == "auto":
        return None if feeder.case.translated else "ansi"
    return study.voltage_standard


def bus_limits(study: Study, feeder: Feeder) -> tuple[Floats, Floats]:
    """The lowest and highest voltage by bus, in per unit."""
    circuit = feeder.circuit
    if standard := _standard(study, feeder):
        levels = np.array(_STANDARDS[standard][1])
        line_kv = np.round(circuit.bus_kv * math.sqrt(3), 4)
        limits = levels[np.searchsorted(levels[:, 0], line_kv), 1:]
    elif study.voltage_standard:
        own = feeder.case.voltage_limits
        limits = np.array([own.get(name, _BUS_BRANCH_PU) for name in circuit.bus_names])
    else:
        limits = np.tile(study.band, (len(circuit.bus_names), 1))
    low, high = limits.T.copy()
    if study.vmin:
        low[:] = study.vmin
    if study.vmax:
        high[:] = study.vmax
    if feeder.has_emergency_limits:
        is_low_voltage = circuit.bus_kv * math.sqrt(3) <= _STANDARDS["ansi"][1][0][0]
        low = np.minimum(low, np.where(is_low_voltage, 110, 114) / 120)
        high = np.maximum(high, 127 / 120)  # ANSI C84.1's Range B
    return low, high


def limits_in_words(study: Study, feeder: Feeder, buses: list[int]) -> str:
    """Those of `buses`, such as '0.95 to 1.05 pu at service nodes (ANSI C84.1 Range A)'."""
    low, high = bus_limits(study, feeder)
    pairs = sorted({(float(low[bus]), float(high[bus])) for bus in buses}) or [study.band]
    text = " or ".join(f"{least:g} to {most:g}" for least, most in pairs[:3]) + " pu"
    if len(pairs) > 3:
        text = "each bus's own limits"
    if study.voltage_at == "service":
        text += " at service nodes"
    if (standard := _standard(study, feeder)) and not (study.vmin and study.vmax):
        text += f" ({_STANDARDS[standard][0]}{', by voltage level' * (len(pairs) > 1)})"
    return text
