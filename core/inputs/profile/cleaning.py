"""Leave the bad readings out of a profile, and say which they were."""

from typing import NamedTuple

import numpy as np

from varplan.core.files.diagnostics import listing
from varplan.core.inputs.profile.grid import Flags, Floats, TimeGrid, duration, runs_of
from varplan.core.inputs.profile.leave_out import KINDS, LeaveOut
from varplan.core.inputs.profile.outliers import (
    MOST_SPIKES,
    find_frozen,
    find_lone_spikes,
    find_outages,
    find_pickups,
)
from varplan.core.inputs.profile.quantities import LEAST_KVAR_SHARE, Readings
from varplan.core.inputs.profile.transfers import (
    LONGEST_TRANSFER_DAYS,
    Transfer,
    find_staged_transfers,
    find_transfers,
)
from varplan.core.inputs.profile.usual_load import refilled
from varplan.core.inputs.tables.dates import DAY_S

_KVAR_TRANSFER_RATIO = 1.3
"""Banks step the kvar too, so a step in kvar alone counts only if it raises the peak this much."""
_RARE = 0.01
"""Of the readings. Steps in kvar that are this rare count if they set its highest or lowest."""
_MUCH_KVAR_LOST = 0.1
"""Of the readings."""
_LEAST_LOAD = 0.05
"""Of the peak. A power factor at less load means nothing."""
_MOST_KVAR_SPIKES = 0.001
"""Of the readings. More are taken for a bank that closes briefly."""
_SHORTEST_CLEANED_SHAPE_S = 7 * DAY_S
"""A shorter column of multipliers was drawn up by someone, and is taken as it is."""
_NAMED = "named"
_NOUNS = {"spikes": "spike", "outages": "outage", "transfers": "load transfer", "gaps": "gap"}
_LISTED = 5


class Cleaned(NamedTuple):
    is_own: Flags
    """By step: whether it may set the scale, as a transfer that is kept may not."""
    is_filled: Flags
    """By step: whether its load is an estimate."""
    details: tuple[str, ...]
    doubts: tuple[str, ...]


def clean(readings: Readings, leave: LeaveOut, grid: TimeGrid) -> Cleaned:
    """Mend `readings` in place, and warn in one line.

    Each kind is sought with the kinds before it mended. Those to be kept are then put back.
    """
    arrays = [a for a in (readings.load, readings.kvar, readings.amps) if a is not None]
    recorded = [array.copy() for array in arrays]
    named, never = leave.named_steps(grid), np.zeros(grid.steps, bool)
    is_metered = not readings.first.is_multiplier
    is_judged = is_metered or grid.steps * grid.step_s >= _SHORTEST_CLEANED_SHAPE_S
    outages = never
    if is_judged or "outages" in leave.words:
        outages = find_outages(readings.total, grid.step_s, named) & ~named
    is_unfit = named | outages | (grid.in_long_gap() & leave.keeps("gaps"))

    def mend(kind: str, steps: Flags, text: str, only: Floats | None = None) -> None:
        for series in [row for array in arrays for row in array] if only is None else [only]:
            series[:] = refilled(series, steps, is_unfit, grid)
        grid.note(kind, steps, text.replace("{when}", grid.listed(np.flatnonzero(steps))))

    def mend_lost(series: Floats, name: str, *, is_kvar: bool) -> Flags:
        """One channel of a meter can fail alone. Lost kvar follows the kW that was still read."""
        load = readings.total.copy()
        follows = is_kvar and load.min() > _LEAST_LOAD * load.max()
        lost = find_outages(series, grid.step_s, named, signed=True)
        lost &= grid.steps * grid.step_s >= 3 * DAY_S and lost.mean() < 0.25
        frozen = find_frozen(series, grid.step_s) & ~grid.in_long_gap() & ~lost
        frozen &= (series != 0) | (is_kvar & (load != 0))
        filled = series / load if follows else series.copy()
        mend("gaps", frozen, f"{name} repeats one reading for {{when}}.", filled)
        mend("outages", lost, f"{name} is exactly 0 for {{when}}.", filled)
        np.copyto(series, filled * load if follows else filled, where=(steps := frozen | lost))
        return steps

    lost_kvar = 0.0
    mend(_NAMED, named, "--leave-out names {when}.")
    mend("outages", outages, f"{readings.label} is 0, as in an outage, for {{when}}.")
    for array in arrays if is_judged else ():
        is_kvar = array is readings.kvar
        name = readings.kvar_label if is_kvar else readings.label
        least_high = LEAST_KVAR_SHARE * float(readings.load.max()) * is_kvar
        most = _MOST_KVAR_SPIKES * grid.steps if is_kvar else max(2, MOST_SPIKES * grid.steps)
        for series in array:
            if is_metered:
                lost = mend_lost(series, name, is_kvar=is_kvar)
                lost_kvar = max(lost_kvar, is_kvar * float(lost.mean()))
            spikes = find_lone_spikes(series, least_high, grid.step_s, most)
            text = f"{name} stands out from the hours and days around it for {{when}}."
            mend("spikes", spikes, text, series)
    for find in (_transfers, _staged_transfers) if is_metered else ():
        transfers = find(readings, grid)
        steps = grid.flags([step for transfer in transfers for step in transfer.span])
        steps &= ~(grid.bad.get("spikes", never) & leave.keeps("spikes"))
        mend("transfers", steps, _jumps_in_words(transfers, readings.unit, grid))
    doubts = []
    if is_metered and not leave.keeps("transfers") and (lasting := _long_transfers(readings, grid)):
        doubts.append(
            f"{_jumps_in_words(lasting, readings.unit, grid)} That is so long that it was studied"
            " as the feeder's own load. If it is not, leave those dates out."
        )
    if lost_kvar > _MUCH_KVAR_LOST:
        doubts.append(
            f"{readings.kvar_label} was not measured in {lost_kvar:.0%} of the steps. Confirm the"
            " plan on measured kvar."
        )
    pickups = find_pickups(readings.total, outages, grid.step_s)
    mend("outages", pickups, f"{readings.label} peaks just after an outage, for {{when}}.")
    kept = {kind: steps & ~named for kind, steps in grid.bad.items() if leave.keeps(kind)}
    is_kept = np.any([never, *kept.values()], axis=0)
    for array, original in zip(arrays, recorded, strict=True):
        array[:, is_kept] = original[:, is_kept]
    grid.warnings += _summary(leave, grid)
    is_filled = np.any([never, *(v for k, v in grid.bad.items() if k not in kept)], axis=0)
    details = tuple(
        f"{text} {'Kept as recorded' if kind in kept else 'Left out, and filled in'}."
        for kind, text in dict.fromkeys(grid.notes)
    )
    is_own = ~kept.get("transfers", never)
    return Cleaned(is_own, is_filled | grid.in_long_gap(), details, tuple(doubts))


def _summary(leave: LeaveOut, grid: TimeGrid) -> list[str]:
    def counted(kind: str) -> str:
        steps = np.flatnonzero(grid.bad[kind])
        count = len(runs_of(steps))
        hours = duration(len(steps) * grid.step_s)
        return f"{count:,} {_NOUNS[kind]}{'s' * (count > 1)} ({hours})"

    found = [kind for kind in KINDS if kind in grid.bad]
    left, kept = ([k for k in found if leave.keeps(k) == keeps] for keeps in (False, True))
    sentences = []
    if left:
        sentences.append(
            f"Left out {', '.join(map(counted, left))}, and filled in from the times around."
        )
        # A short gap has nothing to keep, and a kind that the user named needs no advice.
        has_long_gap = grid.in_long_gap().any()
        keepable = [k for k in left if k not in leave.words and (k != "gaps" or has_long_gap)]
        if keepable:
            words = ",".join(f"keep-{kind}" for kind in keepable)
            sentences.append(f"To study them as recorded, give --leave-out {words}.")
    if kept:
        sentences.append(f"Studied as recorded: {', '.join(map(counted, kept))}.")
    return [" ".join(sentences)] if sentences else []


def _jumps_in_words(transfers: list[Transfer], unit: str, grid: TimeGrid) -> str:
    texts = [
        f"{size:+,.0f} {'kvar' if is_kvar else unit} for {duration(len(span) * grid.step_s)}"
        f" from {grid.where(span[0])}"
        for span, size, is_kvar in transfers
    ]
    return f"The readings jump as in a load transfer: {listing(texts, _LISTED, '; ')}."


def _long_transfers(readings: Readings, grid: TimeGrid) -> list[Transfer]:
    """One that lasts for months may be a seasonal customer, which only the user can tell."""
    found = find_transfers(readings.total, 0.0, grid.step_s, int(grid.clocks_s()[0]), 365)
    return [one for one in found if len(one.span) * grid.step_s > LONGEST_TRANSFER_DAYS * DAY_S]


def _staged_transfers(readings: Readings, grid: TimeGrid) -> list[Transfer]:
    return find_staged_transfers(readings.total, grid.step_s, int(grid.clocks_s()[0]))


def _transfers(readings: Readings, grid: TimeGrid) -> list[Transfer]:
    """Those of the load, and those of kvar alone that go beyond its usual range."""
    load, clock = readings.total, (grid.step_s, int(grid.clocks_s()[0]))
    found = find_transfers(load, 0.0, *clock)
    if readings.kvar is not None and not readings.kvar_is_multiplier:
        kvar, least = readings.kvar.sum(axis=0), LEAST_KVAR_SHARE * float(load.max())
        jumps = find_transfers(kvar, least, *clock)
        in_transfer = grid.flags([step for one in found for step in one.span])
        steady = np.delete(kvar, [step for one in (*found, *jumps) for step in one.span])
        top = np.abs(steady).max(initial=least)
        is_beyond = np.abs(kvar) > _KVAR_TRANSFER_RATIO * top
        if sum(len(jump.span) for jump in jumps) <= _RARE * grid.steps and len(steady):
            is_beyond |= (kvar > steady.max()) | (kvar < steady.min())
        for span, size, _ in jumps:
            if is_beyond[span].any() and not in_transfer[span].any():
                found.append(Transfer(span, size, is_kvar=True))
    is_most = sum(len(one.span) for one in found) > grid.steps / 2
    return [] if is_most else sorted(found, key=lambda one: one.span.start)
