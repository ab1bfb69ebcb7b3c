"""Existing banks whose ratings in the model cannot be those of a real bank."""

from collections.abc import Iterator

import numpy as np

from varplan.core.feeder.equipment import InstalledBank
from varplan.core.feeder.feeder import Feeder
from varplan.models.circuit import Complexes, Floats
from varplan.models.existing_bank import ExistingBank
from varplan.models.faults import ModelFault

_RATED_PU = 0.72, 1.25
"""Wide enough for a filter's uprated units, and narrow enough for a slip of the root of three."""
_LEAST_KVAR, _LEAST_LOW_VOLTAGE_KVAR = 5.0, 0.5
_SIZE_TOLERANCE = 0.02


def rating_pu(unit: ExistingBank, volts: Complexes) -> Floats:
    """The voltage across each of its phases, over their rating."""
    one, other = np.array(unit.units).T
    per_unit: Floats = np.abs(volts[one] - volts[other]) / (1e3 * unit.unit_kv)
    return per_unit


def bank_faults(feeder: Feeder, bank: InstalledBank) -> Iterator[ModelFault]:
    if feeder.case.translated or not feeder.topology.live[list(bank.nodes)].all():
        return
    for unit in bank.units:
        if message := _off_rating(feeder, unit):
            yield ModelFault(kind="bank-rating", elements=(unit.name,), message=message)
        if message := _wrong_size(feeder, unit):
            yield ModelFault(kind="bank-size", elements=(unit.name,), message=message)


def _off_rating(feeder: Feeder, unit: ExistingBank) -> str:
    circuit, (low, high) = feeder.circuit, _RATED_PU
    found, bus_kv = rating_pu(unit, circuit.volts), circuit.bus_kv[unit.bus]
    # Behind an open switch a unit has no voltage, and one given in farads needs no rating.
    if unit.stated_kvar is None or not (energised := found * unit.unit_kv > 0.2 * bus_kv).any():
        return ""
    # A bus that sags or swells is no fault of the rating.
    found = found[energised]
    nominal = found * 1e3 * bus_kv / np.abs(circuit.volts[list(unit.nodes)]).mean()
    off = found[(np.maximum(found, nominal) < low) | (np.minimum(found, nominal) > high)]
    if not len(off):
        return ""
    return (
        f"{unit.name} is rated {unit.kv:g} kV, and stands at {off[0]:.0%} of its rated voltage, so"
        f" it delivers {np.mean(found**2):.0%} of its {unit.kvar:,g} kvar. Its kv is line to"
        " line, except for a one-phase wye unit: correct that, or its bus."
    )


def _wrong_size(feeder: Feeder, unit: ExistingBank) -> str:
    circuit, stated = feeder.circuit, unit.stated_kvar
    if stated and abs(unit.kvar - stated) > _SIZE_TOLERANCE * stated:
        remedy = "Give it the circuit's own basefreq."
        if unit.steps > 1 and unit.delta:
            remedy = "It miscounts the steps of a delta: make each step a Capacitor of its own."
        elif unit.steps > 1:
            remedy = (
                "It gives every step the size of the first: list equal steps, or make each a"
                " Capacitor of its own."
            )
        delivered = unit.kvar * np.mean(rating_pu(unit, circuit.volts) ** 2)
        return (
            f"{unit.name} is given {stated:,g} kvar, but with every step on OpenDSS delivers"
            f" {unit.kvar:,.0f} at its rated voltage, and {delivered:,.0f} at the model's load."
            f" {remedy}"
        )
    low_voltage = feeder.line_kv(unit.bus) < 1
    unknown = unit.by_matrix and not unit.kvar
    if not unknown and unit.kvar < (_LEAST_LOW_VOLTAGE_KVAR if low_voltage else _LEAST_KVAR):
        return (
            f"{unit.name} has {unit.kvar:.3g} kvar, which is next to nothing. Give its size in"
            " kvar, not Mvar, or disable it."
        )
    return ""
