"""What a study minimises. No other file asks which objective that is."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varplan.core.feeder.horizon import HOURS_PER_YEAR, Horizon
from varplan.models.circuit import Floats
from varplan.models.solves import TimeSeriesResult
from varplan.models.study import Study


class Totals(NamedTuple):
    """The figures of a solved horizon that an objective can price."""

    annual_loss_kwh: float
    peak_loss_kw: float
    annual_source_kwh: float = 0.0
    peak_source_kw: float = 0.0
    peak_source_kva: float = 0.0

    @classmethod
    def of(cls, series: TimeSeriesResult, horizon: Horizon) -> "Totals":
        loss_kwh, kva = horizon.annual_kwh(series.loss_kw), series.source_kva
        load_kwh = float(load_hours(horizon) @ (kva.real - series.loss_kw))
        settled = kva[series.settled]
        peaks = float(settled.real.max()), float(np.abs(settled).max())
        return cls(loss_kwh, series.peak_kw, load_kwh + loss_kwh, *peaks)


def load_hours(horizon: Horizon) -> Floats:
    """By step, the hours of a year for which its load is drawn.

    A snapshot has only a loss factor. Its load factor F follows from the usual rule that the loss
    factor is 0.3 F + 0.7 F².
    """
    if horizon.hours is not None:
        return horizon.weights_h * horizon.year_scale
    loss_factor = horizon.year_scale / HOURS_PER_YEAR
    return np.array([HOURS_PER_YEAR * (math.sqrt(0.09 + 2.8 * loss_factor) - 0.3) / 1.4])


@dataclass(frozen=True)
class Objective:
    """A weighted sum of a horizon's totals and of the actions' yearly cost, with its wording."""

    weights: Totals
    is_money: bool
    """Whether the actions' cost counts. If not, the objective is losses alone."""
    per_money: float
    """What a unit of money a year is worth in `unit`."""
    unit: str
    goal: str
    """Completes 'The objective is ...'."""
    gain: str
    """Completes 'No bank ...'."""
    priced: str = "losses"
    """What the energy and demand prices apply to."""

    @classmethod
    def of(cls, study: Study) -> "Objective":
        if study.objective != "losses":
            return cls.money(study)
        per_kwh = study.energy_price + study.demand_price / HOURS_PER_YEAR
        weights, price, unit = Totals(1, 0), per_kwh, "kWh a year"
        if not study.over_time:
            hours = HOURS_PER_YEAR * study.loss_factor
            weights, price, unit = (
                Totals(0, 1),
                study.demand_price + study.energy_price * hours,
                "kW",
            )
        return cls(weights, False, 1 / (price or 1), unit, "losses", "lowers the losses")

    @classmethod
    def money(cls, study: Study) -> "Objective":
        """What the study's savings are counted in, whatever it minimises."""
        prices, unit = (study.energy_price, study.demand_price), f"{study.currency} a year"
        weights, priced = Totals(*prices, 0, 0, study.kva_value), "losses"
        if study.objective == "energy":
            weights, priced = Totals(0, 0, *prices, study.kva_value), "energy from the source"
        goal = f"the yearly cost of {priced} and of the plan"
        return cls(weights, True, 1.0, unit, goal, "pays for itself", priced)

    @property
    def prices_source(self) -> bool:
        """Whether it counts what loads draw, besides what is lost."""
        return any(self.weights[2:4])

    def value(self, totals: Totals, annual_cost: float = 0.0) -> float:
        priced = sum(weight * total for weight, total in zip(self.weights, totals, strict=True))
        return priced + annual_cost * self.is_money
