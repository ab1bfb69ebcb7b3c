"""Read one column of a profile as numbers in kW, kvar, kVA, amperes or per unit."""

import re

import numpy as np

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.grid import Flags, Floats, TimeGrid
from varplan.core.inputs.profile.named import NamedColumn
from varplan.core.inputs.profile.roles import KVA_PER_UNIT
from varplan.core.inputs.tables.headers import KVAR_PER_UNIT, KW_PER_UNIT
from varplan.core.inputs.tables.table import Quantity, Table

_MAX_MULTIPLIER = 3.0
_USUAL_MAX_MULTIPLIER = 1.3
_MOST_KVAR_PER_KW = 10.0
_MAX_READING = 1e15
_NO_READING = (-999.0, -9999.0, -99999.0, -999999.0, -32768.0)
_UNITS = {**KW_PER_UNIT, **KVAR_PER_UNIT, **KVA_PER_UNIT}
_LAG_OR_LEAD = re.compile(r"(?i)(.*\d) ?(?:(lag|ind)|lead|cap)[a-z.]*")
_MOST_FALLS = 0.02
"""Of a register's readings: the share that may be below the one before, by rolling over."""


class Series:
    """A column's `values` by row, with NaN where a row has no reading."""

    def __init__(
        self,
        table: Table,
        column: int,
        role: str,
        named: NamedColumn | None,
        is_bad: Flags,
        load: "Series | None",
    ) -> None:
        """`load` is None for the load itself. Another column with no unit is of its kind."""
        self._table, self.column, self.role, self._load = table, column, role, load
        heading = table.headings[column]
        self.label = table.label(column)
        is_named_multiplier = role in ("multiplier", "kvar_multiplier")
        self._is_in_ka = role == "amps" and heading.has("ka")
        if role == "pf":
            self._sign_leading_cells()
        quantities = table.quantities(column, near_one=is_named_multiplier or role == "pf")
        units = {quantity[1] for quantity in quantities if quantity}
        self.unit = "" if is_named_multiplier else self._stated_unit(named)
        scales = {**_UNITS, "%": 0.01, "": 0.01 if heading.has("pct") else _UNITS.get(self.unit, 1)}
        self.values: Floats = np.array([_scaled(quantity, scales) for quantity in quantities])
        self.values[is_bad] = np.nan
        self.values *= 1e3 if self._is_in_ka else 1.0
        self.values *= named.factor if named else 1.0
        self.unit = self.unit or next(iter(units & set(_UNITS)), "")
        self.is_register = False
        self._is_assumed = False
        if is_named_multiplier or (role != "pf" and units & {"%", "pu"}):
            self.is_multiplier = True
        elif self.unit:
            self.is_multiplier = False
        elif load:
            self.is_multiplier = load.is_multiplier
            if not self.is_multiplier:
                self._take_unit_of(load)
        else:
            self.is_multiplier = self._holds_multipliers()
        self._report_bad_cells(quantities)
        if self.is_multiplier:
            self._report_bad_multipliers(-_MAX_MULTIPLIER if load else 0.0)
        if role == "pf":
            self._to_per_unit()

    @property
    def meaning(self) -> str:
        """What it was read as, for the user."""
        if self.is_multiplier:
            is_reactive = self.role in ("kvar_multiplier", "reactive")
            return "kvar multipliers" if is_reactive else "multipliers"
        if self.role in ("pf", "amps"):
            return "the power factor" if self.role == "pf" else "kilo" * self._is_in_ka + "amperes"
        unit = _spelled(self.unit)
        if self.is_register:
            return f"a register of {unit}, whose differences are the load"
        return unit + " per step" * unit.endswith("h") + " (assumed)" * self._is_assumed

    def in_order(self, grid: TimeGrid) -> Floats:
        """The rows in order of time, as power and not energy."""
        values, load = self.values[grid.rows], self._load
        if self._is_assumed and self.is_multiplier and grid.has_dates:
            grid.warnings.append(
                f"{self.label} has no unit, and was read as multipliers. If it holds MW, give"
                " --columns mw=NAME; multiplier=NAME ends this warning."
            )
        if self.is_multiplier or self.role in ("pf", "amps"):
            return values
        is_energy = self.unit.endswith("h")
        if (load and load.is_register and is_energy) or self._only_rises(values, grid):
            return self._register_rates(values, grid, is_net=load is not None)
        if is_energy and grid.is_uneven:
            raise grid.problems.fatal(
                None,
                f"{self.label} is energy, and the times are uneven, so the length of each interval"
                " is not known. Export even intervals, or kW.",
            )
        return values * (3600 / grid.step_s if is_energy else 1)

    def _only_rises(self, values: Floats, grid: TimeGrid) -> bool:
        """True of a register. No load rises for more than a day on end."""
        known = values[~np.isnan(values)]
        rises = np.diff(known)
        is_reset = np.abs(known[1:]) < 0.1 * known[:-1]
        falls = int(((rises < 0) & ~is_reset).sum())
        if len(rises) < 6 or falls > _MOST_FALLS * len(rises) or (rises > 0).mean() < 0.7:
            return False
        longest = np.diff([-1, *np.flatnonzero(rises < 0), len(rises)]).max()
        return self.unit.endswith("h") or longest * grid.step_s > 30 * 3600

    def _register_rates(self, values: Floats, grid: TimeGrid, is_net: bool) -> Floats:
        self.is_register, self._is_assumed = True, False
        self.unit = self.unit.removesuffix("h") + "h"
        # A register is read at an instant, so the load comes after the time that it bears.
        grid.local_s += self._table.times_moved_s
        self._table.times_moved_s = 0
        known = np.flatnonzero(~np.isnan(values))
        rates = np.full(len(values), np.nan)
        spans_s = np.diff(grid.elapsed_s[known]).astype(float)
        spans_s[spans_s == 0] = np.nan
        rates[known[:-1]] = np.diff(values[known]) * 3600 / spans_s
        if not is_net:
            rates[rates < 0] = np.nan
        rates[-1] = rates[-2]  # the reader drops that step
        grid.warnings.append(
            f"{self.label} counts up like a meter's register. The load of each step is the rise"
            f" to the next reading, in {_spelled(self.unit)}."
        )
        return rates

    def _stated_unit(self, named: NamedColumn | None) -> str:
        if self.role in ("pf", "amps"):
            return self.role
        in_heading = self._table.headings[self.column].unit(_UNITS) or ""
        if named is None or named.key not in _UNITS:
            return in_heading
        # kw=NAME says what the column is. Only another key, such as mw=, overrules its heading.
        family = {"kw": KW_PER_UNIT, "kvar": KVAR_PER_UNIT, "kva": KVA_PER_UNIT}.get(named.key, {})
        return in_heading if in_heading in family else named.key

    def _take_unit_of(self, load: "Series") -> None:
        """Q beside MW is in Mvar, unless that makes it many times the load."""
        prefix = load.unit[0] if load.unit[:1] in ("k", "m") else ""
        own, beside = (np.abs(np.nan_to_num(series.values)).mean() for series in (self, load))
        if own * KVAR_PER_UNIT[f"{prefix}var"] > _MOST_KVAR_PER_KW * beside:
            prefix = "k"
        self.unit, self._is_assumed = f"{prefix}var" + "h" * load.unit.endswith("h"), True
        self.values *= KVAR_PER_UNIT[self.unit]

    def _holds_multipliers(self) -> bool:
        known = np.abs(self.values[~np.isnan(self.values)])
        if len(known) and np.median(known) > _MAX_MULTIPLIER:
            self.unit, self._is_assumed = "kw", True
            self._table.warnings.append(
                f"{self.label} has no unit, and its values, up to {known.max():g}, are not"
                " multipliers. They were read as kW. Head the column 'kW', 'MW', 'kWh' or 'percent'"
                " to say which it is, or name it, as in --columns kwh=NAME."
            )
            return False
        self._is_assumed = bool(known.max(initial=0) <= _USUAL_MAX_MULTIPLIER)
        if not self._is_assumed:
            self._table.warnings.append(
                f"{self.label} has no unit, and was read as multipliers of up to"
                f" {known.max():g}. Head the column 'MW' if that is what it holds."
            )
        return True

    def _sign_leading_cells(self) -> None:
        for row in self._table.rows:
            if worded := _LAG_OR_LEAD.fullmatch(row.cell(self.column)):
                row.cells[self.column] = worded[1] if worded[2] else f"-{worded[1]}"

    def _to_per_unit(self) -> None:
        known = self.values[~np.isnan(self.values)]
        if len(known) and np.median(np.abs(known)) > 2:
            self.values /= 100
        self.values[(np.abs(self.values) > 1) | (self.values == 0)] = np.nan

    def _report_bad_cells(self, quantities: list[Quantity | None]) -> None:
        remedy = "Give a number, or leave the cell empty to have it filled in."
        for row, quantity in zip(self._table.rows, quantities, strict=True):
            if quantity or (cell := row.cell(self.column)) in ("", "-"):
                continue
            # A historian writes 'Bad' or 'I/O Timeout' for a lost reading, but 12x4 is a slip.
            if self.is_multiplier or re.match(r"[^#\[]*\d", cell):
                self._table.report_cell(row, self.column, remedy)

    def _report_bad_multipliers(self, lowest: float) -> None:
        outside = np.flatnonzero((self.values < lowest) | (self.values > _MAX_MULTIPLIER))
        is_whole_column = len(outside) > len(self.values) / 2
        for index in outside[:1] if is_whole_column else outside:
            row = self._table.rows[index]
            self._table.problems.add(
                row.line,
                f"{self.label} is {quoted(row.cell(self.column))}, and a multiplier lies between"
                f" {lowest:g} and {_MAX_MULTIPLIER:g}. Correct it, or head the column 'kW', 'MW' or"
                " 'percent' if that is what it holds.",
            )


def _spelled(unit: str) -> str:
    """As an engineer writes it: 'mwh' is MWh."""
    unit = unit.replace("w", "W").replace("m", "M")
    return unit if "var" in unit else unit.replace("va", "VA")


def _scaled(quantity: Quantity | None, scales: dict[str, float]) -> float:
    """NaN where there is no number, or one that a historian writes for a lost reading."""
    value, unit = quantity or (np.nan, "")
    is_reading = abs(value) < _MAX_READING and value not in _NO_READING
    return value * scales.get(unit, 1.0) if is_reading else np.nan
