"""The shapes that are assumed for loads and PV systems that the model gives none."""

from collections.abc import Sequence
from typing import NamedTuple

from varplan.models.circuit import Circuit, Load

# Our own curves, by the hour that ends at 1:00, 2:00 and so on. Their mean square is 0.30.
PEAK_DAY = (
    *(0.46, 0.42, 0.40, 0.39, 0.40, 0.44, 0.51, 0.57, 0.61, 0.64, 0.67, 0.70),
    *(0.73, 0.76, 0.80, 0.86, 0.94, 1.00, 0.96, 0.88, 0.79, 0.69, 0.58, 0.48),
)
LIGHT_DAY = (
    *(0.37, 0.32, 0.30, 0.30, 0.30, 0.32, 0.36, 0.39, 0.39, 0.38, 0.38, 0.37),
    *(0.37, 0.37, 0.37, 0.38, 0.41, 0.45, 0.48, 0.49, 0.48, 0.47, 0.46, 0.45),
)
SUN = (
    *(0.00, 0.00, 0.00, 0.00, 0.00, 0.02, 0.15, 0.38, 0.61, 0.80, 0.93, 1.00),
    *(1.00, 0.93, 0.80, 0.61, 0.38, 0.15, 0.02, 0.00, 0.00, 0.00, 0.00, 0.00),
)
"""A clear day, likewise."""
_MUCH = 0.1
"""Of the load, or of the PV. Less than this is left as the model has it."""
_LEAST_PV = 0.01
"""Of the load."""


class AssumedShapes(NamedTuple):
    """Elements are named with their class."""

    loads: tuple[str, ...] = ()
    cycle: tuple[float, ...] = ()
    """What those loads follow, hour by hour."""
    pv: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """What was assumed, as reasons for the verdict."""


def shapeless_loads(circuit: Circuit, mode: str) -> list[Load]:
    """A shape that is flat, like status=fixed, says that a load is constant."""
    return [load for load in circuit.loads if load.follows_shapes and mode in load.shapeless]


def assume_sun(circuit: Circuit, mode: str) -> AssumedShapes:
    units = [unit for unit in circuit.generation if unit.name.startswith("PVSystem.")]
    bare = [unit for unit in units if mode in unit.shapeless]
    kw = sum(unit.kw for unit in bare)
    if kw <= max(_MUCH * sum(unit.kw for unit in units), _LEAST_PV * _kw(circuit.loads)):
        return AssumedShapes()
    doubt = (
        f"{kw:,.0f} kW of PV, such as {bare[0].name}, has no {mode} shape, so a clear day's sun"
        " is assumed. Give it its own, and confirm the plan."
    )
    return AssumedShapes(pv=tuple(unit.name for unit in bare), doubts=(doubt,))


def assume_shapes(circuit: Circuit, mode: str, *, one_day: bool) -> AssumedShapes:
    """For a horizon on the model's own shapes. With `one_day`, the cycle may not lengthen it."""
    sun, bare = assume_sun(circuit, mode), shapeless_loads(circuit, mode)
    kw, total = _kw(bare), _kw(circuit.loads)
    if kw <= _MUCH * total:
        return sun
    # Beside daily shapes that carry most of the load, the study stays one of the peak day.
    is_day = mode == "daily" and (one_day or kw < total / 2)
    doubt = (
        f"{kw:,.0f} of the model's {total:,.0f} kW of load, such as {bare[0].name}, has no {mode}"
        f" shape, so a typical {'peak day' if is_day else 'load cycle'} is assumed for it. Give it"
        " shapes, or status=fixed if it is constant, or confirm the plan with --profile."
    )
    cycle = PEAK_DAY if is_day else PEAK_DAY + LIGHT_DAY
    return AssumedShapes(tuple(load.name for load in bare), cycle, sun.pv, (doubt, *sun.doubts))


def _kw(loads: Sequence[Load]) -> float:
    return sum(abs(load.peaks.yearly.real) for load in loads)
