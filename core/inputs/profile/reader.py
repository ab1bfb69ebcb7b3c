"""Read a load profile: a column of multipliers, or a historian's export of what a meter read."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from varplan.core.inputs.profile.cleaning import Cleaned, clean
from varplan.core.inputs.profile.columns import choose_columns
from varplan.core.inputs.profile.description import describe
from varplan.core.inputs.profile.grid import Floats, TimeGrid, moment, runs_of
from varplan.core.inputs.profile.layouts import drop_footer, straighten
from varplan.core.inputs.profile.leave_out import LeaveOut
from varplan.core.inputs.profile.named import (
    NamedColumn,
    assign,
    parse_named,
    refuse_absent,
    with_named,
)
from varplan.core.inputs.profile.quality import adopt_quality_codes
from varplan.core.inputs.profile.quantities import QuantityReader, Readings
from varplan.core.inputs.profile.tags import spread_tags
from varplan.core.inputs.profile.times import read_times
from varplan.core.inputs.tables.dates import DateOrder
from varplan.core.inputs.tables.table import read_table
from varplan.models.errors import InputError
from varplan.models.profile import Measured, Phases, Profile

_log = logging.getLogger(__name__)


def read_profile(
    path: Path,
    date_order: DateOrder | None = None,
    columns: Sequence[str] = (),
    leave_out: Sequence[str] = (),
    encoding: str | None = None,
) -> Profile:
    """Measured load becomes multipliers too, by its largest flow in either direction."""
    given, leave = parse_named(columns), LeaveOut.parse(leave_out)
    table = read_table(path, with_named(given), encoding)
    table.roles = [None if role == "named" else role for role in table.roles]
    layout = straighten(table)
    adopt_quality_codes(table)
    named: dict[int, NamedColumn] = {}
    later = assign(table, given, named)
    tags, lines = spread_tags(table, named)
    refuse_absent(table, assign(table, later, named))
    chosen = choose_columns(table, named)
    drop_footer(table, chosen.load.columns[0] if chosen.stamp is None else chosen.stamp)
    table.refuse_split_cells()
    # The table keeps the problems with its times, and raises them below with those of its loads.
    with suppress(InputError):
        grid = read_times(table, chosen, date_order)
    quantities = QuantityReader(table, chosen, named, lines)
    table.problems.raise_if_any()
    readings = quantities.read(grid, leave)
    cleaned = clean(readings, leave, grid)
    # A register's last reading only ends the step before it.
    steps = grid.steps - readings.first.is_register
    reading = describe(table, chosen, readings, grid, steps, [layout, tags])
    _log.info("%s: %s", path.name, reading)
    return _profile(readings, cleaned, grid, steps, reading, path.name)


def _profile(
    readings: Readings, cleaned: Cleaned, grid: TimeGrid, steps: int, reading: str, name: str
) -> Profile:
    def phases(arrays: Floats | None) -> Phases:
        return () if arrays is None else tuple(map(tuple, arrays[:, :steps].tolist()))

    load, is_own = readings.total[:steps], cleaned.is_own[:steps]
    kvar = None if readings.kvar is None else readings.kvar.sum(axis=0)[:steps]
    peak = peak_kvar = measured = None
    if not readings.first.is_multiplier:
        peak = float(np.abs(load[is_own]).max() or load.max())
        load, by_unit = load / peak, {readings.unit: phases(readings.load)}
        measured = Measured(
            kw=by_unit.get("kW", ()),
            kvar=() if readings.kvar_is_multiplier else phases(readings.kvar),
            amps=by_unit.get("A", phases(readings.amps)),
            kva=by_unit.get("kVA", ()),
            is_reversed=readings.is_reversed,
        )
    if kvar is not None and not readings.kvar_is_multiplier and kvar[is_own].any():
        peak_kvar = float(np.abs(kvar[is_own]).max())
        kvar = kvar / peak_kvar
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
        bad_readings=cleaned.details,
        doubts=cleaned.doubts,
        measured=measured,
        filled=tuple(
            (int(run[0]), int(run[-1]) + 1) for run in runs_of(np.flatnonzero(cleaned.is_filled))
        ),
        utc_offset_s=grid.utc_offset_s,
        clock_changes=tuple(
            (int(n) + 1, int(moved_s[n])) for n in np.flatnonzero(abs(moved_s) >= 1800)
        ),
    )
