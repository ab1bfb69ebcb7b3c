"""Read a load profile: a column of multipliers, or a SCADA export in kW and kvar."""

import re
from pathlib import Path

import numpy as np

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.columns import choose_columns, profile_role
from varplan.core.inputs.profile.grid import Floats, TimeGrid, duration, moment
from varplan.core.inputs.profile.times import read_timeline
from varplan.core.inputs.tables.dates import DateOrder
from varplan.core.inputs.tables.headers import KVAR_PER_UNIT, KW_PER_UNIT
from varplan.core.inputs.tables.table import Table, read_table
from varplan.models.errors import InputError
from varplan.models.profile import Measured, Profile

MAX_MULTIPLIER = 3.0
_USUAL_MAX_MULTIPLIER = 1.3
_MAX_READING = 1e15
_NO_READING = (-999.0, -9999.0, -99999.0, -999999.0, -32768.0)
_BAD_QUALITY = re.compile(
    r"(?i)(?<!no )\b(bad|invalid|fail|error|suspect|questionable|uncertain|missing|stale|offline)"
)
_SPIKE_RATIO = 2.0
_UNITS = {**KW_PER_UNIT, **KVAR_PER_UNIT}


def read_profile(path: Path, date_order: DateOrder | None = None) -> Profile:
    """Measured kW is divided by its peak, because the model is taken to be the peak case."""
    table = read_table(path, profile_role)
    columns = choose_columns(table)
    if footer := table.drop_footer(columns.load if columns.stamp is None else columns.stamp):
        table.warnings.append(
            f"The rows from line {footer[0].line}, {quoted(footer[0].filled[0])}, are not data"
            " and were left out."
        )
    table.refuse_split_cells()
    try:
        timeline = read_timeline(table, columns, date_order)
    except InputError:
        # The loads may have problems too, and the user should hear of them all at once.
        for column in (columns.load, columns.reactive):
            if column is not None:
                _Series(table, column, columns.quality)
        table.problems.raise_if_any()
        raise
    load = _Series(table, columns.load, columns.quality)
    reactive = None
    if columns.reactive is not None:
        reactive = _Series(table, columns.reactive, columns.quality, load)
    table.problems.raise_if_any()

    kw = timeline.place(load.values, load.label)
    sign = -1.0 if not load.is_multiplier and np.median(kw) < 0 and kw.max() <= 0 else 1.0
    if sign < 0:
        table.warnings.append(f"{load.label} is never positive, so all signs were reversed.")
        kw = np.abs(kw)
    if kw.max() <= 0:
        raise table.problems.fatal(None, f"{load.label} is 0 throughout. Check the export.")
    peak_kw = peak_kvar = None
    per_hour = 3600 / timeline.step_s if load.is_energy else 1
    if not load.is_multiplier:
        _warn_of_odd_readings(kw, load.label, timeline)
        peak_kw = float(kw.max()) * per_hour
        kw = kw / kw.max()
    kvar = _kvar_multipliers(reactive, sign, timeline) if reactive else None
    if reactive and kvar is not None and not reactive.is_multiplier:
        peak_kvar = float(np.nanmax(np.abs(reactive.values))) * per_hour
    return Profile(
        kw_multipliers=tuple(kw.tolist()),
        kvar_multipliers=None if kvar is None else tuple(kvar.tolist()),
        step_minutes=timeline.step_s / 60,
        start=moment(timeline.local_s[0]) if timeline.has_dates else None,
        peak_kw=peak_kw,
        peak_kvar=peak_kvar,
        measured=Measured(
            (tuple((kw * peak_kw).tolist()),),
            (tuple((kvar * peak_kvar).tolist()),) if kvar is not None and peak_kvar else (),
        )
        if peak_kw
        else None,
        warnings=tuple(f"{path.name}: {warning}" for warning in dict.fromkeys(table.warnings)),
    )


class _Series:
    """A column as kW, kvar or multipliers, with NaN where a row has no reading."""

    def __init__(
        self, table: Table, column: int, quality: list[int], load: "_Series | None" = None
    ) -> None:
        self._table, self._column = table, column
        heading, role = table.headings[column], table.roles[column]
        self.label = quoted(heading.text) if heading.text else f"Column {column + 1}"
        is_named_multiplier = role in ("multiplier", "kvar_multiplier")
        quantities = table.quantities(column, near_one=is_named_multiplier)
        units = {quantity[1] for quantity in quantities if quantity}
        unit = "" if is_named_multiplier else heading.unit(_UNITS) or ""
        self.is_energy = unit.endswith("h")
        scales = {**_UNITS, "%": 0.01, "": 0.01 if heading.has("pct") else _UNITS.get(unit, 1.0)}
        self.values: Floats = np.array(
            [
                q[0] * scales.get(q[1], 1.0) if q and _is_reading(q[0]) else np.nan
                for q in quantities
            ]
        )
        self._blank_bad_quality(quality)
        known = np.abs(self.values[~np.isnan(self.values)])
        if is_named_multiplier or units & {"%", "pu"}:
            self.is_multiplier = True
        elif unit or units & set(_UNITS):
            self.is_multiplier = False
        elif load:
            self.is_multiplier = load.is_multiplier
        else:
            self.is_multiplier = not len(known) or bool(np.median(known) <= MAX_MULTIPLIER)
            if not self.is_multiplier:
                table.warnings.append(
                    f"{self.label} has no unit, and its values, up to {known.max():g}, are not"
                    " multipliers. They were read as kW and divided by their peak. Head the column"
                    " 'kW', 'MW' or 'percent' to say which it is."
                )
            elif known.max(initial=0) > _USUAL_MAX_MULTIPLIER:
                table.warnings.append(
                    f"{self.label} has no unit, and was read as multipliers of up to"
                    f" {known.max():g}. Head the column 'MW' if that is what it holds."
                )
        self._report_bad_cells([quantity is None for quantity in quantities])
        if self.is_multiplier:
            self._report_bad_multipliers(-MAX_MULTIPLIER if load else 0.0)

    def _blank_bad_quality(self, quality: list[int]) -> None:
        for column in quality:
            cells = self._table.cells(column)
            bad = {cell for cell in set(cells) if _BAD_QUALITY.search(cell.replace("_", " "))}
            self.values[[cell in bad for cell in cells]] = np.nan

    def _report_bad_cells(self, unread: list[bool]) -> None:
        # A historian writes 'Bad' or 'I/O Timeout' for a lost reading, but 12x4 is a slip.
        for index in np.flatnonzero(unread):
            row = self._table.rows[index]
            cell = row.cell(self._column)
            is_gap = not re.match(r"[^#\[]*\d", cell) and not self.is_multiplier
            if not is_gap and cell not in ("", "-"):
                self._table.problems.add(
                    row.line,
                    f"{self.label} is {quoted(cell)}. Give a number, or leave the cell empty to"
                    " have it filled in.",
                )

    def _report_bad_multipliers(self, lowest: float) -> None:
        outside = np.flatnonzero((self.values < lowest) | (self.values > MAX_MULTIPLIER))
        is_whole_column = len(outside) > len(self.values) / 2
        for index in outside[:1] if is_whole_column else outside:
            row = self._table.rows[index]
            self._table.problems.add(
                row.line,
                f"{self.label} is {quoted(row.cell(self._column))}, and a multiplier lies between"
                f" {lowest:g} and {MAX_MULTIPLIER:g}. Correct it, or head the column 'kW', 'MW' or"
                " 'percent' if that is what it holds.",
            )


def _is_reading(value: float) -> bool:
    return abs(value) < _MAX_READING and value not in _NO_READING


def _warn_of_odd_readings(kw: Floats, label: str, timeline: TimeGrid) -> None:
    for found, meaning in (
        (kw < 0, "negative, which makes every load generate,"),
        (kw == 0, "0, as in an outage or a loss of telemetry,"),
    ):
        if found.any():
            timeline.warnings.append(
                f"{label} is {meaning} for {duration(int(found.sum()) * timeline.step_s)}, first at"
                f" {timeline.where(int(found.argmax()))}. Those values were kept."
            )
    usual_peak = np.quantile(kw, 0.99, method="lower")
    if kw.max() > _SPIKE_RATIO * usual_peak > 0:
        timeline.warnings.append(
            f"The peak of {label}, at {timeline.where(int(kw.argmax()))}, is"
            f" {kw.max() / usual_peak:.1f} times the usual high, and scales the whole profile."
            " If it is a false reading, empty its cell."
        )


def _kvar_multipliers(reactive: _Series, sign: float, timeline: TimeGrid) -> Floats | None:
    if not np.nan_to_num(reactive.values).any() and (
        not reactive.is_multiplier or np.isnan(reactive.values).all()
    ):
        timeline.warnings.append(f"{reactive.label} is empty or 0 throughout, so kvar follows kW.")
        return None
    kvar = timeline.place(reactive.values, reactive.label)
    if reactive.is_multiplier or not kvar.any():
        return kvar
    kvar /= sign * float(np.abs(kvar).max())
    if np.median(kvar) < 0:
        timeline.warnings.append(
            f"{reactive.label} is mostly negative, which makes the loads lead. If the meter sees"
            " existing capacitors or counts lagging kvar as negative, correct or remove the column."
        )
    return kvar
