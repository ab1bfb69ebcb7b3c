"""Read a load profile: a column of multipliers, or a historian's export of what a meter read."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from varplan.core.inputs.profile.columns import ProfileColumns, choose_columns, label, left_out
from varplan.core.inputs.profile.grid import Floats, TimeGrid, duration, moment, runs_of
from varplan.core.inputs.profile.layouts import drop_footer, spread_tags, unfold_days
from varplan.core.inputs.profile.named import (
    NamedColumn,
    assign,
    parse_named,
    refuse_absent,
    with_named,
)
from varplan.core.inputs.profile.outliers import (
    Flags,
    LeaveOut,
    find_transfers,
    refilled,
    span_text,
)
from varplan.core.inputs.profile.quantities import LEAST_KVAR_SHARE, QuantityReader, Readings
from varplan.core.inputs.profile.roles import (
    adopt_quality_codes,
    adopt_unknown_header,
    join_calendar_columns,
)
from varplan.core.inputs.profile.times import read_times
from varplan.core.inputs.tables.dates import DAY_S, DateOrder
from varplan.core.inputs.tables.table import Table, read_table
from varplan.models.errors import InputError
from varplan.models.profile import Measured, Phases, Profile

_log = logging.getLogger(__name__)

_KVAR_TRANSFER_RATIO = 1.3
"""Banks step the kvar too, so a step in kvar alone counts only if it raises the peak this much."""
_LISTED = 5


def read_profile(
    path: Path,
    date_order: DateOrder | None = None,
    columns: Sequence[str] = (),
    leave_out: Sequence[str] = (),
    encoding: str | None = None,
) -> Profile:
    """Measured load is divided by its peak, because the model is taken to be the peak case."""
    given, leave = parse_named(columns), LeaveOut.parse(leave_out)
    table = read_table(path, with_named(given), encoding)
    table.roles = [None if role == "named" else role for role in table.roles]
    layout = unfold_days(table)
    if not table.headings or len(table.headings) == 1 < len(table.rows[-1].filled):
        adopt_unknown_header(table)
    join_calendar_columns(table)
    adopt_quality_codes(table)
    named: dict[int, NamedColumn] = {}
    later = assign(table, given, named)
    tags, lines = spread_tags(table, named)
    refuse_absent(table, assign(table, later, named))
    chosen = choose_columns(table, named)
    drop_footer(table, chosen.load.columns[0] if chosen.stamp is None else chosen.stamp)
    table.refuse_split_cells()
    try:
        grid = read_times(table, chosen, date_order)
    except InputError:
        # The loads may have problems too, and the user should hear of them all at once.
        QuantityReader(table, chosen, named, lines)
        table.problems.raise_if_any()
        raise
    quantities = QuantityReader(table, chosen, named, lines)
    table.problems.raise_if_any()
    readings = quantities.read(grid, leave)
    is_own = _leave_out(readings, leave, grid)
    # A register's last reading only ends the step before it.
    steps = grid.steps - readings.first.is_register
    reading = _describe(table, chosen, readings, grid, steps, [layout, tags])
    _log.info("%s: %s", path.name, reading)
    return _profile(readings, is_own, grid, steps, reading, path.name)


def _leave_out(readings: Readings, leave: LeaveOut, grid: TimeGrid) -> Flags:
    """Refill the steps that the user leaves out. Returns those that may set the scale."""
    named = leave.named_steps(grid)
    outages = leave.outage_steps(readings.load.sum(axis=0), named)
    gaps = grid.in_long_gap() & ~named
    is_unfit = named | outages | (gaps & ("gaps" not in leave.words))

    def tell(steps: Flags, what: str) -> None:
        if steps.any():
            grid.warnings.append(
                f"Left out {what}, and filled in from the times around:"
                f" {grid.listed(np.flatnonzero(steps))}."
            )

    def refill(steps: Flags, what: str) -> None:
        for arrays in (readings.load, readings.kvar, readings.amps):
            for series in () if arrays is None else arrays:
                series[:] = refilled(series, steps, is_unfit, grid)
        tell(steps, what)

    if "gaps" in leave.words:  # each column's own were filled as it was read
        tell(gaps, "long gaps")
    elif gaps.any() and grid.steps * grid.step_s > DAY_S:
        grid.warnings.append(
            "A straight line across a long gap misses the daily cycle. Give --leave-out gaps, to"
            " fill it from the nearest days."
        )
    refill(named, "the times that --leave-out names")
    refill(outages & ~named, "outages")
    is_transfer = np.zeros(grid.steps, bool)
    if readings.first.is_multiplier:
        return ~is_transfer
    transfers = _transfers(readings, grid)
    for span, _ in transfers:
        is_transfer[span] = True
    if "transfers" in leave.words:
        refill(is_transfer, "load transfers")
        is_transfer[:] = False
    elif transfers:
        texts = [
            f"{size} for {duration(len(span) * grid.step_s)} from {grid.where(span[0])}"
            for span, size in transfers[:_LISTED]
        ]
        more = f"; and {len(transfers) - _LISTED:,} more" * (len(transfers) > _LISTED)
        grid.warnings.append(
            f"The readings jump as in a load transfer: {'; '.join(texts)}{more}. Those hours are"
            " studied, but do not set the scale. To leave them out, give --leave-out transfers, or"
            f" --leave-out {span_text(grid, transfers[0][0])}."
        )
    _warn_of_odd_load(readings.load.sum(axis=0), readings.label, grid)
    return ~is_transfer


def _transfers(readings: Readings, grid: TimeGrid) -> list[tuple[range, str]]:
    load = _total(readings)
    found = [
        (span, f"{size:+,.0f} {readings.unit}")
        for span, size in find_transfers(load, 0.0, grid.step_s)
        if load[span].any()  # an outage has a warning of its own
    ]
    if readings.kvar is not None and not readings.kvar_is_multiplier:
        kvar, least = readings.kvar.sum(axis=0), LEAST_KVAR_SHARE * float(load.max())
        jumps = find_transfers(kvar, least, grid.step_s)
        steady = np.delete(kvar, [step for span, _ in (*found, *jumps) for step in span])
        high = _KVAR_TRANSFER_RATIO * np.abs(steady).max(initial=least)
        found += [
            (span, f"{size:+,.0f} kvar")
            for span, size in jumps
            if np.abs(kvar[span]).max() > high
            and not any(span.start < other.stop and other.start < span.stop for other, _ in found)
        ]
    is_most = sum(len(span) for span, _ in found) > grid.steps / 2
    return [] if is_most else sorted(found, key=lambda transfer: transfer[0].start)


def _total(readings: Readings) -> Floats:
    return np.asarray((np.mean if readings.unit == "A" else np.sum)(readings.load, axis=0))


def _warn_of_odd_load(load: Floats, name: str, grid: TimeGrid) -> None:
    for found, meaning, remedy in (
        (load < 0, "negative, which makes every load generate unless --allocate is given,", ""),
        (
            load == 0,
            "0, as in an outage or a loss of telemetry,",
            "; --leave-out outages fills them",
        ),
    ):
        if found.any():
            grid.warnings.append(
                f"{name} is {meaning} for {duration(int(found.sum()) * grid.step_s)}, first at"
                f" {grid.where(int(found.argmax()))}. Those values were kept{remedy}."
            )


def _describe(
    table: Table,
    columns: ProfileColumns,
    readings: Readings,
    grid: TimeGrid,
    steps: int,
    layouts: list[str],
) -> str:
    """The one line that says how the file was read."""
    timed = columns.times
    parts = [f"{' and '.join(label(table, c) for c in timed)} as the time"] if timed else []
    by_meaning: dict[str, list[str]] = {}
    for series in readings.used:
        by_meaning.setdefault(series.meaning, []).append(series.label)
    quantities = [q for q in (columns.load, columns.reactive, columns.amps) if q]
    phased = {label(table, column) for quantity in quantities for column in quantity.phases}
    for meaning, labels in by_meaning.items():
        parts.append(f"{', '.join(labels)} as {meaning}" + " by phase" * bool(phased & {*labels}))
    parts += [f"{label(table, column)} as the quality" for column in table.columns("quality")]
    used = {*timed, *(series.column for series in readings.used)}
    unused = left_out(table, used, columns)
    span = f"{duration(steps * grid.step_s)} with no dates"
    if grid.has_dates:
        first, last = (moment(s) for s in grid.clocks_s()[[0, steps - 1]])
        span = f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
    layout = "".join(f"; with {text}" for text in layouts if text)
    more = f" and {len(unused) - 12:,} more" * (len(unused) > 12)
    return (
        f"Read {'; '.join(parts)}{layout}: {steps:,} steps of {duration(grid.step_s)}"
        f"{', resampled' * grid.is_uneven}, {span}."
        f" Left out: {', '.join(unused[:12]) or 'nothing'}{more}."
    )


def _profile(
    readings: Readings, is_own: Flags, grid: TimeGrid, steps: int, reading: str, name: str
) -> Profile:
    def phases(arrays: Floats | None) -> Phases:
        return () if arrays is None else tuple(map(tuple, arrays[:, :steps].tolist()))

    load, is_own = _total(readings)[:steps], is_own[:steps]
    kvar = None if readings.kvar is None else readings.kvar.sum(axis=0)[:steps]
    peak = peak_kvar = measured = None
    if not readings.first.is_multiplier:
        peak = float(load[is_own].max() if load[is_own].max() > 0 else load.max())
        load, by_unit = load / peak, {readings.unit: phases(readings.load)}
        measured = Measured(
            kw=by_unit.get("kW", ()),
            kvar=() if readings.kvar_is_multiplier else phases(readings.kvar),
            amps=by_unit.get("A", phases(readings.amps)),
            kva=by_unit.get("kVA", ()),
        )
    if kvar is not None and not readings.kvar_is_multiplier and kvar[is_own].any():
        peak_kvar = float(np.abs(kvar[is_own]).max())
        kvar = kvar / peak_kvar
        if np.median(kvar) < 0:
            grid.warnings.append(
                f"{readings.kvar_label} is mostly negative, which means leading. If the meter sees"
                " existing capacitors, add --allocate. If it counts lagging as negative, reverse"
                " the column, as in --columns kvar=-NAME or pf=-NAME."
            )
    moved_s = np.diff(grid.clocks_s()) - grid.step_s
    return Profile(
        kw_multipliers=tuple(load.tolist()),
        kvar_multipliers=None if kvar is None else tuple(kvar.tolist()),
        step_minutes=grid.step_s / 60,
        start=moment(grid.clocks_s()[0]) if grid.has_dates else None,
        peak_kw=peak if readings.unit == "kW" else None,
        peak_kvar=peak_kvar,
        warnings=tuple(f"{name}: {warning}" for warning in dict.fromkeys(grid.warnings)),
        reading=reading,
        measured=measured,
        filled=tuple(
            (int(run[0]), int(run[-1]) + 1) for run in runs_of(np.flatnonzero(grid.in_long_gap()))
        ),
        clock_changes=tuple(
            (int(n) + 1, int(moved_s[n])) for n in np.flatnonzero(abs(moved_s) >= 1800)
        ),
    )
