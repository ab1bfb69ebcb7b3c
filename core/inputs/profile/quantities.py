"""Turn a profile's columns into whole series of kW, kvar and amperes, a value for every step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from varplan.core.files.diagnostics import Problems
from varplan.core.inputs.profile.columns import ProfileColumns, Quantity
from varplan.core.inputs.profile.grid import Floats, TimeGrid
from varplan.core.inputs.profile.leave_out import LeaveOut
from varplan.core.inputs.profile.named import NamedColumn
from varplan.core.inputs.profile.outliers import find_outages, without_spikes
from varplan.core.inputs.profile.quality import bad_rows
from varplan.core.inputs.profile.series import Series
from varplan.core.inputs.profile.tags import Lines
from varplan.core.inputs.profile.usual_load import refilled
from varplan.core.inputs.tables.table import Table
from varplan.models.errors import InputError

LEAST_KVAR_SHARE = 0.1
"""Of the kW: kvar is judged against at least this, because banks may bring it close to 0."""
_REVERSED_SHARE = 0.9
_PHASES_AGREE = 0.05


@dataclass
class Readings:
    """Arrays run over one series for the whole feeder or three for its phases, and then steps."""

    load: Floats
    first: Series
    """The load's first column, which tells its kind."""
    label: str
    kvar: Floats | None = None
    kvar_label: str = ""
    kvar_is_multiplier: bool = False
    amps: Floats | None = None
    """Beside kW, of each phase."""
    unit: str = "kW"
    """Of `load`: kW, kVA or A."""
    used: list[Series] = field(default_factory=list)
    is_reversed: bool = False

    @property
    def total(self) -> Floats:
        """By step, the load of the whole feeder. Amperes are the mean of the phases."""
        return np.asarray((np.mean if self.unit == "A" else np.sum)(self.load, axis=0))


class QuantityReader:
    """Problems with the cells are gathered when it is made, before the times are known."""

    def __init__(
        self, table: Table, columns: ProfileColumns, named: dict[int, NamedColumn], lines: Lines
    ) -> None:
        self._table, self._columns, self._named, self._lines = table, columns, named, lines
        self._is_bad = bad_rows(table)
        self._series: dict[int, Series] = {}
        self._used: list[Series] = []
        self._first = self._column(columns.load.columns[0], columns.load.role)
        for quantity in (columns.load, columns.reactive):
            if quantity and (quantity is columns.load or quantity.role not in ("pf", "kva")):
                for column in quantity.main:
                    self._column(column, quantity.role)

    def read(self, grid: TimeGrid, leave: LeaveOut) -> Readings:
        self._grid, self._leave = grid, leave
        load, first = self._columns.load, self._first
        known = sum(np.nan_to_num(self._series[c].values) for c in load.main)
        is_reversed = np.sum(known < 0) >= _REVERSED_SHARE * max(np.sum(known != 0), 1)
        self._sign = -1.0 if is_reversed and not first.is_multiplier else 1.0
        name = self._label(load)
        found = Readings(self._by_phase(load, 0.0), first, name, used=self._used)
        found.is_reversed = self._sign < 0
        if found.is_reversed:
            grid.warnings.append(
                f"{name} is negative nearly throughout, so all signs were reversed."
            )
        if found.load.sum(axis=0).max() <= 0:
            raise grid.problems.fatal(None, f"{name} is 0 throughout. Check the export.")
        self._load: Floats = np.abs(found.load.sum(axis=0))
        found.unit = {"amps": "A", "kva": "kVA"}.get(load.role, "kW")
        if reactive := self._columns.reactive:
            found.kvar_label = self._label(reactive)
            if reactive.role in ("pf", "kva"):
                with self._optional(reactive):
                    self._derive_kvar(found, reactive)
            else:
                self._read_kvar(found, reactive)
        if (amps := self._columns.amps) and not first.is_multiplier:
            with self._optional(amps):
                found.amps = self._by_phase(amps, 0.0)
        return found

    def _column(self, column: int, role: str) -> Series:
        if column not in self._series:
            load = None if column in self._columns.load.columns else self._first
            named = self._named.get(column)
            self._series[column] = Series(self._table, column, role, named, self._is_bad, load)
        return self._series[column]

    def _label(self, quantity: Quantity) -> str:
        return " + ".join(map(self._table.label, quantity.main))

    def _by_step(self, column: int, role: str, least_high: float) -> tuple[Floats, TimeGrid]:
        """A column by step, with straight lines across its gaps, and a grid with only its gaps."""
        series, grid = self._column(column, role), self._grid
        self._table.problems.raise_if_any()
        grid = replace(grid, problems=self._table.problems, gaps=[])
        if lines := self._lines.get(column):
            grid.lines = np.array([lines.get(line, line) for line in grid.lines.tolist()])
        values = series.in_order(grid)
        if role not in ("pf", "kva", "amps") and not series.is_multiplier:
            values = values * self._sign + 0.0
        if grid.is_uneven and not lines and (lost := np.flatnonzero(np.isnan(values))).size:
            grid.warnings.append(
                f"{series.label} has no reading in {len(lost):,} of its rows, the first at"
                f" {grid.where_row(int(lost[0]))}. They were passed over."
            )
        if role == "pf":  # as kvar per kW, which passes smoothly from lagging to leading
            values = np.sign(values) * np.tan(np.arccos(np.abs(values)))
            values = self._without_kvar_spikes(values, series.label, grid)
        elif not series.is_multiplier:
            values = without_spikes(values, series.label, least_high, grid, self._leave)
        placed = grid.place(values, series.label)
        self._grid.gaps += grid.gaps
        self._used.append(series)
        return placed, grid

    def _gaps_filled(self, placed: Floats, grid: TimeGrid, load: Floats) -> Floats:
        named = self._leave.named_steps(grid)
        left_out, long_gaps = named.copy(), grid.in_long_gap()
        if not self._leave.keeps("outages"):
            left_out |= find_outages(load, grid.step_s, named)
        if not self._leave.keeps("gaps"):
            placed = refilled(placed, long_gaps, left_out, grid)
        # A line drawn from a reading that is left out is no better than that reading.
        if (beside := grid.gaps_beside(left_out)).any():
            placed = np.where(beside, refilled(placed, beside | left_out, long_gaps, grid), placed)
        return placed

    def _without_kvar_spikes(self, kvar_per_kw: Floats, label: str, grid: TimeGrid) -> Floats:
        """A low power factor is usual at light load, so it is judged by the kvar that it gives."""
        reactive = self._columns.reactive
        load = self._load[grid.slots] / (3 if reactive and not reactive.whole else 1)
        kvar = load * kvar_per_kw
        if self._columns.load.role == "kva":
            kvar /= np.hypot(1, kvar_per_kw)
        least_high = LEAST_KVAR_SHARE * float(load.max())
        kept = without_spikes(kvar, f"The kvar from {label}", least_high, grid, self._leave)
        return np.where(np.isnan(kept), np.nan, kvar_per_kw)

    def _by_phase(self, quantity: Quantity, least_high: float) -> Floats:
        """By phase and step, or one series if it has no phases. A total is shared as they are."""

        def placed(columns: list[int]) -> Floats:
            each = [self._by_step(column, quantity.role, least_high) for column in columns]
            is_load = columns[0] in self._columns.load.columns
            load = np.sum([values for values, _ in each], axis=0) if is_load else self._load
            return np.array([self._gaps_filled(values, grid, load) for values, grid in each])

        if not quantity.whole:
            return placed(quantity.phases)
        found: Floats = placed(quantity.whole).sum(axis=0, keepdims=True)
        if quantity.phases and quantity.role != "pf":
            with self._optional(replace(quantity, whole=[])):
                phases = placed(quantity.phases)
                apart = found * (3 if quantity.role == "amps" else 1) - phases.sum(axis=0)
                if np.median(np.abs(apart)) > _PHASES_AGREE * max(np.abs(found).max(), least_high):
                    raise InputError(f"they do not add up to {self._label(quantity)}.")
                found = phases + apart / 3
        return found

    @contextmanager
    def _optional(self, quantity: Quantity) -> Iterator[None]:
        """A fault in columns that the profile can do without leaves them out, with a warning."""
        table, used = self._table, len(self._used)
        problems, table.problems = table.problems, Problems(table.path)
        try:
            yield
        except InputError as error:
            if any(column in self._named for column in quantity.columns):
                raise
            del self._used[used:]
            cause = error.problems[0].removeprefix(str(table.path)).lstrip(":, ")
            table.warnings.append(f"{self._label(quantity)} could not be used: {cause}")
        finally:
            table.problems = problems

    def _read_kvar(self, found: Readings, reactive: Quantity) -> None:
        columns = [self._series[column] for column in reactive.main]
        values = np.array([series.values for series in columns])
        found.kvar_is_multiplier = columns[0].is_multiplier
        if np.isnan(values).all() or not (np.nan_to_num(values).any() or found.kvar_is_multiplier):
            self._grid.warnings.append(
                f"{found.kvar_label} is empty or 0 throughout, so kvar follows kW."
            )
            self._table.roles[columns[0].column] = "ignore"
            return
        least_high = LEAST_KVAR_SHARE * float(found.load.max()) * (not found.first.is_multiplier)
        found.kvar = self._by_phase(reactive, least_high or 1e-9)

    def _derive_kvar(self, found: Readings, reactive: Quantity) -> None:
        if found.first.is_multiplier:
            raise InputError("the load is given as multipliers, and not in kW.")
        other, load = self._by_phase(reactive, 0.0), found.load
        if len(other) != len(load):
            is_sum = reactive.role == "kva"
            other = other.sum(axis=0, keepdims=True) / (1 if is_sum else len(other))
            load = load.sum(axis=0, keepdims=True) if is_sum else load
        if reactive.role == "kva":
            found.kvar = np.sqrt(np.maximum(other**2 - load**2, 0))
            self._grid.warnings.append(
                f"kvar follows from {found.kvar_label}, and was taken to lag."
            )
            return
        if found.unit == "kVA":
            found.load = load = load / np.hypot(1, other)
            found.unit = "kW"
        found.kvar = np.abs(load) * other
        if len(reactive.phases) != 3:
            found.kvar = found.kvar.sum(axis=0, keepdims=True)
