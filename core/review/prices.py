"""The prices that a result rests on, worded once for the screen, the page and result.json."""

from collections.abc import Collection
from typing import NamedTuple

from varplan.core.planning.costs import illustrative
from varplan.models.study import Study

_UNITS = {
    "energy_price": "per kWh",
    "demand_price": "per kW-year",
    "bank_cost": "per bank",
    "kvar_cost": "per kvar",
    "switch_cost": "per switched step",
    "controller_cost": "per controller",
    "pad_mount_cost": "per pad-mount",
    "retune_cost": "per retuning",
    "new_control_cost": "per new control",
    "move_cost": "per move",
    "resize_cost": "per resizing",
    "remove_cost": "per removal",
    "regulator_cost": "per regulator site",
    "new_regulator_cost": "per new regulator",
    "inverter_cost": "per inverter set",
    "seasonal_visit_cost": "per seasonal visit",
    "kvarh_price": "per kvarh billed",
    "retail_price": "per kWh sold",
    "violation_price": "per kW-year outside the limits",
    "kva_value": "per kVA-year released",
}
_REACTIVE = {
    "kvarh": "Vars beyond a power factor of {:g} are billed, lagging or leading.",
    "brazil": "Vars beyond a power factor of {:g} are billed: leading until 06:00, then lagging.",
    "demand": "Billed demand rises 1% for each point of power factor under {:g} at the peak.",
}


class Price(NamedTuple):
    name: str
    """Of its setting."""
    value: float
    unit: str
    is_example: bool


def prices(study: Study, examples: Collection[str] | None = None) -> list[Price]:
    """Those of energy and new banks, those that the user gave, and `examples`.

    `examples` names the illustrative prices that a plan rests on. It is None before any plan.
    """
    listed = {"energy_price", "demand_price"}
    if not study.catalog:
        listed |= {"bank_cost", "kvar_cost"}
        if study.mode not in ("fixed", "seasonal"):
            listed.add("switch_cost")
        if study.mode in ("automatic", "mixed"):
            listed.add("controller_cost")
    untouched = illustrative(study, _UNITS)
    listed |= {name for name in _UNITS if name not in untouched} | set(examples or ())
    if study.catalog:
        listed -= {"bank_cost", "kvar_cost"}
    if study.prices:
        listed.discard("energy_price")
    return [
        Price(
            name, getattr(study, name), unit, name in (untouched if examples is None else examples)
        )
        for name, unit in _UNITS.items()
        if name in listed
    ]


def price_sentences(study: Study, examples: Collection[str] | None = None) -> list[str]:
    """The prices and the terms, and then which of them are illustrative, if any is."""
    used = prices(study, examples)
    listed = [f"{price.value:,.10g} {price.unit}{'*' * price.is_example}" for price in used]
    if study.prices:
        listed.insert(0, f"energy by {study.prices.name}")
    if study.catalog:
        listed.append(f"banks from {study.catalog.name}")
    text = (
        f"Prices ({study.currency}): {', '.join(listed)}. Discounted at"
        f" {100 * study.discount_rate:.4g}% over {study.life_years} years."
    )
    if study.prices and not illustrative(study, ["energy_price"]):
        text += f" The energy price of {study.energy_price:g} is not used beside that table."
    if study.demand_billing == "monthly":
        text += " The demand price falls on each month's peak, a twelfth at a time."
    if study.billed_pf:
        text += " " + _REACTIVE[study.reactive_tariff].format(study.billed_pf)
    if study.maintenance_rate:
        text += f" A new bank's upkeep is {100 * study.maintenance_rate:.4g}% of its cost a year."
    if not study.over_time:
        text += f" Loss factor {study.loss_factor:g}."
    own = [price.name for price in used if price.is_example]
    return [text, f"* {examples_warning(own)}"] if own else [text]


def examples_warning(names: Collection[str]) -> str:
    flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
    return f"These prices are illustrative. Set your own: {flags}."
