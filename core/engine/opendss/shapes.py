"""Read load shapes, and work out from them what each load draws at its peak."""

from typing import Any

import numpy as np

from varplan.core.engine.opendss.properties import numbers
from varplan.core.engine.opendss.session import each
from varplan.models.circuit import Floats, LoadPeaks, Shape

STATUS_VARIABLE, STATUS_FIXED, STATUS_EXEMPT = range(3)


def read_shapes(dss: Any) -> dict[str, Shape]:
    """By name."""
    return {dss.LoadShape.Name(): _shape(dss.LoadShape) for _ in each(dss.LoadShape)}


def read_curve(dss: Any, name: str) -> Shape:
    """A TShape or a PriceShape, by its class and name. Only its timing is read."""
    kind, _, own = name.partition(".")
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(own)
    interval_h, points = (float(dss.Properties.Value(key)) for key in ("interval", "npts"))
    hours = [0.0, *numbers(dss.Properties.Value("hour"))]
    span_h = interval_h * points or max(hours)
    return Shape(name, points > 1, span_h, interval_h or span_h / (points or 1), 0, False, 1, None)


def multipliers(shape: Any) -> tuple[Floats, Floats | None]:
    """Of the active shape, for kW and for kvar. The engine gives one zero for a missing array."""
    kw, kvar = np.array(shape.PMult()), np.array(shape.QMult())
    return kw, kvar if len(kvar) == len(kw) and (len(kvar) > 1 or kvar.any()) else None


def _shape(shape: Any) -> Shape:
    kw, kvar = multipliers(shape)
    if not shape.Npts():
        kw, kvar = np.ones(1), None
    interval_h = shape.HrInterval()
    hours = interval_h * np.arange(1, len(kw) + 1) if interval_h else np.array(shape.TimeArray())
    hourly_error = 0.0
    if interval_h and (stride := round(1 / interval_h)) > 1 and len(kw) >= stride and kw.any():
        hourly = kw[stride - 1 :: stride]
        kept = np.abs(hourly).max() / np.abs(kw).max(), np.mean(hourly**2) / np.mean(kw**2)
        hourly_error = float(np.abs(1 - np.array(kept)).max())
    return Shape(
        name=shape.Name(),
        varies=bool(np.ptp(kw) > 0 or (kvar is not None and np.ptp(kvar) > 0)),
        span_h=float(hours.max(initial=0)),
        interval_h=float(interval_h or np.diff(hours).min(initial=1)),
        hourly_error=hourly_error,
        actual=bool(shape.UseActual()),
        peak_p=float(kw.max()),
        peak_q=None if kvar is None else float(kvar.max()),
    )


def load_peaks(dss: Any, shapes: dict[str, Shape], phases_implied: int) -> LoadPeaks:
    """Of the active load, by the engine's rules for each solution mode."""
    load = dss.Loads
    status, multiplier = load.Status(), dss.Solution.LoadMult()
    rated = complex(load.kW(), load.kvar()) * phases_implied
    own_multiplier = multiplier if status == STATUS_VARIABLE else 1.0
    growth = _growth(dss)
    grown = rated * growth
    if status == STATUS_FIXED:
        return LoadPeaks(grown, grown, grown, grown, growth)

    def shaped(name: str, kva: complex) -> complex:
        if not (shape := shapes.get(name)):
            return kva
        peak_q = shape.peak_p if shape.peak_q is None else shape.peak_q
        if not shape.actual:
            return complex(kva.real * shape.peak_p, kva.imag * peak_q)
        if shape.peak_q is None:
            peak_q *= rated.imag / rated.real if rated.real else 0
        return complex(shape.peak_p, peak_q) * phases_implied

    return LoadPeaks(
        snapshot=grown * own_multiplier,
        daily=shaped(load.Daily(), grown * own_multiplier),
        yearly=shaped(load.Yearly() or load.Daily(), grown * multiplier),
        unshaped=grown * multiplier,
        growth=growth,
        load_mult=multiplier,
    )


def shapeless(daily: str, yearly: str) -> tuple[str, ...]:
    """The modes in which an element that follows these shapes has none."""
    return tuple(mode for mode, name in (("daily", daily), ("yearly", yearly)) if not name)


def _growth(dss: Any) -> float:
    """Of the active load."""
    if not (year := dss.Solution.Year()):
        return 1.0
    if not (name := dss.Loads.Growth()):
        return float((1 + dss.Solution.PctGrowth() / 100) ** (year - 1))
    # The engine does not tell the factor. Each year before this bears the last rate given.
    load = dss.Loads.Idx()
    dss.Circuit.SetActiveClass("GrowthShape")
    dss.ActiveClass.Name(name)
    years, rates = (numbers(dss.Properties.Value(key)) for key in ("year", "mult"))
    last = np.searchsorted(years, np.arange(min(years, default=year), year), "right") - 1
    dss.Loads.Idx(load)
    return float(np.prod(np.take(rates, last)))
