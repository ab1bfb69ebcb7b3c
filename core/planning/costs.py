"""What banks can be bought, and what they and the losses cost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from varplan.models.bank import BANK_MODES, BankMode, CatalogRow, Switching
from varplan.models.errors import InputError
from varplan.models.study import Study

_STANDARD_KVAR = (
    *(5, 10, 15, 25, 50, 100, 150, 300, 450, 600, 900, 1200, 1800, 2400, 3600, 4800),
    *(7200, 9600, 14400, 19200, 28800, 38400, 57600, 76800, 115200),
)
# The largest bank in common use, by the highest kV at which it is.
_LARGEST_KVAR = ((1, 300), (6, 900), (16, 1200), (40, 2400), (100, 19200), (np.inf, 115200))
_SIZES_OFFERED = 6


@dataclass(frozen=True)
class BankType:
    """A bank of one size and way of switching, with its price."""

    kvar: float
    mode: BankMode
    steps: int
    installed_cost: float
    annual_cost: float
    level: float | None = None
    """Where its control closes: see `switching.closing_point`. If None, the designer chooses."""
    switching: Switching = field(default_factory=Switching)
    """What the user, or the control that the bank has, has settled of its control."""

    @property
    def step_kvar(self) -> float:
        return self.kvar / self.steps


def capital_recovery(study: Study) -> float:
    """The share of an installed cost that is paid each year."""
    rate, years = study.discount_rate, study.life_years
    return rate / (1 - (1 + rate) ** -years) if rate > 1e-9 else 1 / years


def upkeep_and_recovery(study: Study, installed_cost: float) -> float:
    """The yearly cost of new equipment."""
    return installed_cost * (capital_recovery(study) + study.maintenance_rate)


def default_sizes(kv: float, load_kva: complex, single_phase: bool) -> tuple[float, ...]:
    """Standard sizes, up to what the voltage allows and the load can use."""
    usable_kvar = round(0.6 * max(load_kva.imag, 0.2 * load_kva.real), 1)
    by_voltage = next(kvar for top_kv, kvar in _LARGEST_KVAR if kv <= top_kv)
    # A heavily loaded network takes larger banks than its voltage alone suggests.
    largest = max(min(by_voltage, usable_kvar), usable_kvar / 8, 50 if kv > 1 else 15)
    ladder = [kvar for kvar in _STANDARD_KVAR if kvar <= largest and (kv <= 1 or kvar >= 50)]
    sizes = ladder[-_SIZES_OFFERED:]
    if single_phase:
        sizes = sorted({*sizes, *(kvar for kvar in (50, 100) if kvar <= largest)})
    return tuple(map(float, sizes))


class PriceList:
    """The catalogue's prices where it has them, and the study's own settings for the rest."""

    def __init__(self, study: Study, catalog: Sequence[CatalogRow]) -> None:
        self._study, self._catalog = study, catalog
        self._used: set[str] = set()
        self.interpolated: set[float] = set()

    def options(self, sizes: Sequence[float], over_a_year: bool) -> list[BankType]:
        study = self._study
        mixed = [mode for mode in BANK_MODES if over_a_year or mode != "seasonal"]
        modes = mixed if study.mode == "mixed" else [study.mode]
        if unknown := [f"{k:g}" for k in sizes if self._catalog and k not in self.catalog_sizes]:
            raise InputError(
                f"sizes: the catalogue has no bank of {', '.join(unknown)} kvar. Add it there, or"
                " leave out --sizes to use the catalogue's own."
            )
        options = [
            self.option(kvar, mode, steps)
            for mode in modes
            for kvar in sorted(set(sizes))
            if self._sold(kvar, mode)
            for steps in self.step_counts(kvar, mode)
        ]
        if not options:
            raise InputError(
                f"The catalogue {study.catalog} has no bank for mode '{study.mode}'. Add such"
                " rows, or choose a mode that it has."
            )
        return options

    @property
    def catalog_sizes(self) -> tuple[float, ...]:
        return tuple(sorted({row.kvar for row in self._catalog}))

    def step_counts(self, kvar: float, mode: BankMode) -> list[int]:
        """Equal steps of a round size, where the bank divides so."""
        if mode != "automatic" or self._study.max_steps == 1:
            return [1]
        counts = range(2, self._study.max_steps + 1)
        unit = 50 if kvar >= 150 else 5
        return [steps for steps in counts if kvar / steps % unit == 0] or [2]

    def _rows(self, mode: BankMode) -> tuple[list[CatalogRow], bool]:
        """The rows that price a mode, and whether they include its switchgear."""
        own = [row for row in self._catalog if (row.mode or "fixed") == mode]
        plain = [row for row in self._catalog if row.mode in (None, "fixed")]
        return (own, True) if own else (plain, False)

    def _sold(self, kvar: float, mode: BankMode) -> bool:
        return not self._catalog or any(row.kvar == kvar for row in self._rows(mode)[0])

    def option(self, kvar: float, mode: BankMode, steps: int) -> BankType:
        study, recovery = self._study, capital_recovery(self._study)
        rows, complete = self._rows(mode)
        if rows:
            installed, annual = self._from_rows(sorted(rows, key=lambda row: row.kvar), kvar)
        else:
            self._used |= {"bank_cost", "kvar_cost"}
            installed = study.bank_cost + study.kvar_cost * kvar
            annual = installed * recovery
        gear = 0.0
        if mode == "seasonal":  # a crew works its cutouts, twice a year
            annual += 2 * study.seasonal_visit_cost
        elif mode != "fixed" and not complete:
            automatic = mode == "automatic"
            self._used |= {"switch_cost", "controller_cost"} if automatic else {"switch_cost"}
            gear = steps * study.switch_cost + automatic * study.controller_cost
        annual += gear * recovery + (installed + gear) * study.maintenance_rate
        return BankType(kvar, mode, steps, round(installed + gear, 6), annual)

    def _from_rows(self, rows: list[CatalogRow], kvar: float) -> tuple[float, float]:
        """Between listed sizes a price is interpolated; beyond them it goes by the kvar."""
        recovery, sizes = capital_recovery(self._study), [row.kvar for row in rows]
        installed = [
            (row.annual_cost or 0) / recovery if row.installed_cost is None else row.installed_cost
            for row in rows
        ]
        annual = [
            cost * recovery if row.annual_cost is None else row.annual_cost
            for row, cost in zip(rows, installed, strict=True)
        ]
        if kvar not in sizes:
            self.interpolated.add(kvar)
        beyond = kvar / min(max(kvar, sizes[0]), sizes[-1])
        return (
            beyond * float(np.interp(kvar, sizes, installed)),
            beyond * float(np.interp(kvar, sizes, annual)),
        )

    def illustrative(self) -> tuple[str, ...]:
        """The price settings in use that still hold varplan's example values."""
        names = ["energy_price"] * (not self._study.prices) + ["demand_price", *sorted(self._used)]
        return illustrative(self._study, names)


def illustrative(study: Study, names: Iterable[str]) -> tuple[str, ...]:
    """Those of these price settings that still hold varplan's example values."""
    return tuple(n for n in names if getattr(study, n) == Study.model_fields[n].default)
