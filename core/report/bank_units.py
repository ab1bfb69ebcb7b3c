"""The one-phase capacitor units that make up a bank."""

import math
from typing import NamedTuple

from varplan.models.bank import Bank


class BankUnits(NamedTuple):
    """One unit for each phase and step. `kvar` and `kv` are a unit's own ratings."""

    quantity: int
    kvar: float
    kv: float


def bank_units(bank: Bank) -> BankUnits:
    """A unit of a three-phase wye bank stands between a phase and the neutral."""
    count = bank.phases * bank.steps
    to_neutral = bank.phases == 3 and bank.connection == "wye"
    kv = bank.kv / math.sqrt(3) if to_neutral else bank.kv
    return BankUnits(count, round(bank.kvar / count, 3), float(f"{kv:.3g}"))
