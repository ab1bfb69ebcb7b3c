"""What a study minimises."""

from dataclasses import dataclass

from varplan.core.feeder.horizon import HOURS_PER_YEAR
from varplan.core.planning.billing import Totals
from varplan.models.study import Study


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
    def of(cls, study: Study, energy_price: float) -> "Objective":
        if study.objective != "losses":
            return cls.money(study, energy_price)
        if study.over_time:
            weights, unit = Totals(annual_loss_kwh=1, curtailed_kwh=1), "kWh a year"
            price = energy_price + study.demand_price / HOURS_PER_YEAR
        else:
            weights, unit = Totals(peak_loss_kw=1, curtailed_kwh=1 / HOURS_PER_YEAR), "kW"
            price = study.demand_price + energy_price * (HOURS_PER_YEAR * study.loss_factor)
        return cls(weights, False, 1 / (price or 1), unit, "losses", "lowers the losses")

    @classmethod
    def money(cls, study: Study, energy_price: float) -> "Objective":
        """What the study's savings are counted in, whatever it minimises."""
        weights = Totals(
            peak_source_kva=study.kva_value,
            energy_cost=1,
            billed_kw=study.demand_price,
            surcharged_kw=study.demand_price,
            billed_kvarh=study.kvarh_price or 0,
            sold_kwh=-(study.retail_price or 0),
            # Where all that is drawn is billed, so is what makes up for a plant's lost output.
            # Sales are net of generation, and what a plant gives up is no sale.
            curtailed_kwh=energy_price * (not study.bills_supply) + (study.retail_price or 0),
        )
        priced = "energy from the source" if study.bills_supply else "losses"
        besides = ", of vars" * bool(study.billed_pf)
        goal = f"the yearly cost of {priced}{besides} and of the plan"
        goal += ", less sales" * (study.retail_price is not None)
        return cls(weights, True, 1.0, f"{study.currency} a year", goal, "pays for itself", priced)

    def value(self, totals: Totals, annual_cost: float = 0.0) -> float:
        priced = sum(w * total for w, total in zip(self.weights, totals, strict=True) if w)
        return priced + annual_cost * self.is_money
