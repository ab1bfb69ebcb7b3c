"""What a year is billed for, from the flows at each step. OpenDSS's and the model's go alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from varplan.core.feeder.horizon import HOURS_PER_YEAR, Horizon
from varplan.core.feeder.meter import Meter
from varplan.models.circuit import Complexes, Flags, Floats, Ints
from varplan.models.solves import TimeSeriesResult
from varplan.models.study import Study

_NIGHT_ENDS_H = 6
_MONTH_DAYS = 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31


class Totals(NamedTuple):
    """The figures of a year that an objective can price. The source is the feeder's own supply."""

    annual_loss_kwh: float = 0.0
    peak_loss_kw: float = 0.0
    annual_source_kwh: float = 0.0
    peak_source_kva: float = 0.0
    energy_cost: float = 0.0
    billed_kw: float = 0.0
    """With `energy_cost`: of the losses, or else of all that is drawn."""
    surcharged_kw: float = 0.0
    """What a low power factor at the peak adds to the demand that is billed."""
    billed_kvarh: float = 0.0
    sold_kwh: float = 0.0
    curtailed_kwh: float = 0.0


class Flows(NamedTuple):
    """Steps are the last axis of each."""

    loss_kw: Floats
    supply_kw: Floats
    supply_kvar: Floats
    meter_kw: Floats
    meter_kvar: Floats
    sold_kw: Floats
    curtailed_kw: Floats

    @classmethod
    def of(cls, series: TimeSeriesResult, meter: Meter, today: TimeSeriesResult) -> Self:
        supply, read = meter.supply_kva(series), meter.kva(series)
        curtailed = np.zeros(len(supply))
        if series.generation_kva.size and today.generation_kva.size:
            curtailed = (today.generation_kva - series.generation_kva).real.sum(axis=1)
        powers = supply.real, supply.imag, read.real, read.imag
        return cls(series.loss_kw, *powers, meter.sold_kw(series), curtailed)


@dataclass(frozen=True)
class Billing:
    """Each array runs over some steps, along its last axis."""

    study: Study
    hours: Floats
    """The hours of a year for which a step stands: of the losses, and then of the load."""
    prices: Floats
    at_night: Flags
    periods: tuple[tuple[Ints, float], ...]
    """The steps among which each billed peak falls, and its share of the yearly price."""

    @classmethod
    def of(cls, study: Study, horizon: Horizon) -> Self:
        count = len(horizon.weights_h)
        hours = np.array([horizon.weights_h * horizon.year_scale, _load_hours(horizon)])
        prices = np.full(count, study.energy_price) if horizon.prices is None else horizon.prices
        periods = [(np.arange(count), 1.0)]
        if study.demand_billing == "monthly":
            # The two days of the assumed cycle each stand for half of the months.
            month = horizon.days() + 1 if horizon.assumed else horizon.months()
            covered = {
                m: min(horizon.weights_h[month == m].sum() / 24 / _MONTH_DAYS[m - 1], 1)
                for m in np.unique(month).tolist()
            }
            covered = dict.fromkeys(covered, 1.0) if horizon.assumed else covered
            total = sum(covered.values())
            periods = [(np.flatnonzero(month == m), share / total) for m, share in covered.items()]
        return cls(study, hours, prices, horizon.clock_h() < _NIGHT_ENDS_H, tuple(periods))

    def sampled(self, steps: Ints, weights: Floats, today_kva: Complexes) -> Self:
        """`today_kva` runs over the whole. A month's peak is taken at the step most like it."""
        periods: list[tuple[Ints, float]] = [(np.arange(len(steps)), 1.0)]
        if len(steps) == len(self.prices):
            periods = list(self.periods)
        elif len(self.periods) > 1:
            peaks = ((today_kva[own[today_kva[own].real.argmax()]], s) for own, s in self.periods)
            periods = [
                (np.abs(today_kva[steps] - kva).argmin(keepdims=True), s) for kva, s in peaks
            ]
        parts = self.hours[:, steps] * weights, self.prices[steps], self.at_night[steps]
        return type(self)(self.study, *parts, tuple(periods))

    @classmethod
    def joined(cls, parts: Sequence[Self], shares: Sequence[float]) -> Self:
        """Seasons, end to end."""
        starts = np.cumsum([0, *(len(part.prices) for part in parts)])
        periods = [
            (start + steps, share * own)
            for part, share, start in zip(parts, shares, starts, strict=False)
            for steps, own in part.periods
        ]
        if (study := parts[0].study).demand_billing == "yearly":
            periods = [(np.arange(starts[-1]), 1.0)]
        hours = np.hstack([share * part.hours for part, share in zip(parts, shares, strict=True)])
        prices = np.hstack([part.prices for part in parts])
        at_night = np.hstack([part.at_night for part in parts])
        return cls(study, hours, prices, at_night, tuple(periods))

    def within(self, chosen: Flags, share: float) -> Self:
        """One month's bill. A yearly peak falls on it by its `share` of the year."""
        periods = [(steps, own) for steps, own in self.periods if chosen[steps].all()]
        periods = periods or [(self.periods[0][0], share)]
        return replace(self, hours=self.hours * chosen, periods=tuple(periods))

    def totals(self, flows: Flows, settled: Flags) -> Totals:
        """Where `flows` have a first axis, so has each total. Peaks are of the `settled` steps."""
        study, (loss_h, load_h) = self.study, self.hours
        loss, load = flows.loss_kw, flows.supply_kw - flows.loss_kw
        loss_kwh, cost = loss @ loss_h, loss @ (loss_h * self.prices)
        if study.bills_supply:
            cost = cost + load @ (load_h * self.prices)
        billed: Any = 0 * loss_kwh
        surcharged = kvarh = billed
        for steps, share in self.periods:
            steps = steps[settled[steps]] if settled[steps].any() else steps
            priced = flows.supply_kw if study.bills_supply else loss
            billed = billed + share * priced[..., steps].max(axis=-1)
            if study.billed_pf and study.reactive_tariff == "demand":
                surcharged = surcharged + share * self._surcharged_kw(flows, steps)
        if study.billed_pf and study.reactive_tariff != "demand":
            kvar = np.abs(flows.meter_kvar)
            if study.reactive_tariff == "brazil":
                kvar = np.where(self.at_night, -flows.meter_kvar, flows.meter_kvar)
            free = np.abs(flows.meter_kw) * math.tan(math.acos(study.billed_pf))
            kvarh = np.maximum(kvar - free, 0) @ load_h
        supply_kw = flows.supply_kw[..., settled]
        found: Any = (
            *(loss_kwh, loss[..., settled].max(axis=-1), loss_kwh + load @ load_h),
            np.sqrt((supply_kw**2 + flows.supply_kvar[..., settled] ** 2).max(axis=-1)),
            *(cost, billed, surcharged, kvarh, flows.sold_kw @ load_h, flows.curtailed_kw @ load_h),
        )
        return Totals(*found)

    def _surcharged_kw(self, flows: Flows, steps: Ints) -> Floats:
        """One percent of the metered peak for each point that it lags below the billed factor."""
        kw, kvar = np.broadcast_arrays(flows.meter_kw[..., steps], flows.meter_kvar[..., steps])
        at = kw.argmax(axis=-1, keepdims=True)
        kw, kvar = (np.take_along_axis(a, at, -1)[..., 0].clip(0) for a in (kw, kvar))
        short: Floats = (self.study.billed_pf or 0) - kw / np.maximum(np.hypot(kw, kvar), 1e-9)
        return np.asarray(kw * np.maximum(short, 0))

    def slopes(self, weights: Totals, peak: int) -> Floats:
        """What a kW of loss, and a kW drawn from the source, add to an objective at each step."""
        (loss_h, load_h), supplied = self.hours, self.study.bills_supply
        prices = weights.energy_cost * self.prices
        supply = (prices * supplied + weights.sold_kwh) * load_h
        loss = (weights.annual_loss_kwh + prices) * loss_h - supply
        loss[peak] += weights.peak_loss_kw + weights.billed_kw * (not supplied)
        supply[peak] += weights.billed_kw * supplied
        return np.array([loss, supply], np.float32)


def _load_hours(horizon: Horizon) -> Floats:
    """By step, the hours of a year for which its load is drawn.

    A snapshot has only a loss factor. Its load factor F follows from the usual rule that the loss
    factor is 0.3 F + 0.7 F².
    """
    if horizon.hours is not None:
        return horizon.weights_h * horizon.year_scale
    loss_factor = horizon.year_scale / HOURS_PER_YEAR
    return np.array([HOURS_PER_YEAR * (math.sqrt(0.09 + 2.8 * loss_factor) - 0.3) / 1.4])
