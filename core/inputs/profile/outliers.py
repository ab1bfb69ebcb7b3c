"""Find the readings that are not the feeder's own load, and leave out those that the user names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from varplan.core.files.diagnostics import quoted
from varplan.core.inputs.profile.grid import (
    LONGEST_SHORT_GAP_S,
    Floats,
    TimeGrid,
    duration,
    moment,
    runs_of,
)
from varplan.core.inputs.tables.dates import DAY_S
from varplan.models.errors import InputError, suggestion

Flags = NDArray[np.bool_]

_WORDS = ("gaps", "transfers", "outages", "spikes", "sentinels", "keep-spikes")
_SPIKE_RATIO = 1.5
"""Over the usual high: one or two such readings in a row are a spike."""
_STUCK_RATIO = 5.0
"""Over nine readings in ten: so many in a row are a telemetry fault however long they last."""
_MOST_SPIKES = 0.02
"""Of the readings. More than these are the way that the load behaves."""
_SENTINELS = (9999, 32767, 32768, 65535, 99999, 999999)
_LEAST_JUMP = 0.18
"""Of the load: a smaller step is not taken for a transfer."""
_NEARBY_DAYS = 7
_LONGEST_TRANSFER_DAYS = 45
_MOST_LEFT_OUT = 0.5
_OUTAGE_SHARE = 0.01
_LISTED = 5


@dataclass(frozen=True)
class LeaveOut:
    """The setting `leave_out`."""

    words: frozenset[str]
    spans: tuple[str, ...]

    @classmethod
    def parse(cls, items: Sequence[str]) -> "LeaveOut":
        words = {item.lower() for item in items if not item[:1].isdigit()}
        for word in sorted(words - set(_WORDS)):
            raise InputError(
                f"--leave-out has {quoted(word)}.{suggestion(word, _WORDS)} Give gaps, transfers,"
                " outages, spikes, keep-spikes, or times such as 2024-07-20T14:00/2024-07-20T19:00."
            )
        return cls(frozenset(words), tuple(item for item in items if item[:1].isdigit()))

    def outage_steps(self, load: Floats, named: Flags) -> Flags:
        """The `named` steps may hold any reading, and so do not count for the peak."""
        is_out: Flags = np.abs(load) <= _OUTAGE_SHARE * load[~named].max(initial=0)
        return is_out & ("outages" in self.words)

    def named_steps(self, grid: TimeGrid) -> Flags:
        """Both ends of a span are in it, and a date stands for its whole day."""
        at = grid.clocks_s() if grid.has_dates else np.arange(1, grid.steps + 1)
        found = np.zeros(grid.steps, bool)
        for span in self.spans:
            ends = [_instants(end.strip(), grid.has_dates) for end in span.split("/")]
            first, last = ends[0], ends[-1]
            if len(ends) > 2 or first is None or last is None:
                like = "2024-07-20T14:00/2024-07-20T19:00" if grid.has_dates else "steps: 100/105"
                raise grid.problems.fatal(
                    None,
                    f"--leave-out has {quoted(span)}, not START/END. Write it like {like}.",
                )
            inside = (at + (grid.step_s if grid.has_dates else 1) > first[0]) & (at <= last[1])
            if not inside.any():
                raise grid.problems.fatal(
                    None,
                    f"--leave-out has {quoted(span)}, and no step lies in it. The profile runs from"
                    f" {grid.where(0)} to {grid.where(grid.steps - 1)}.",
                )
            found |= inside
        return found


def _instants(text: str, has_dates: bool) -> tuple[int, int] | None:
    """The first and last second that a date or time stands for, or a step's number twice."""
    if not has_dates:
        return (int(text), int(text)) if re.fullmatch(r"[0-9]{1,9}", text) else None
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return None
    first = time.toordinal() * DAY_S + time.hour * 3600 + time.minute * 60 + time.second
    return first, first + (DAY_S - 1 if len(text) <= 10 else 0)


def without_spikes(
    values: Floats, label: str, least_high: float, grid: TimeGrid, leave: LeaveOut
) -> Floats:
    """`values` are rows in order of time. Bad ones become NaN unless they are to be kept.

    `least_high` is for kvar, which may be next to nothing without its steps being spikes.
    """
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 12:
        return values
    known = values[rows]
    sizes = np.abs(known)
    bulk = max(float(np.quantile(sizes, 0.75)), least_high)
    is_stuck = (sizes > 1.5 * bulk) & np.isin(sizes, np.outer(_SENTINELS, (1, 1e3)))
    if bulk:
        # A plant that idles for most of the time is far above its bulk too, but not stuck.
        is_far = sizes > _STUCK_RATIO * max(float(np.quantile(sizes, 0.9)), bulk)
        is_stuck |= is_far & (is_far.mean() <= _MOST_SPIKES or len(set(known[is_far])) == 1)
    nearby = np.median(sliding_window_view(np.pad(known, 2, "reflect"), 5), axis=1)
    high = max(float(np.abs(nearby[~is_stuck]).max(initial=0)), least_high)
    is_spike = (sizes > _SPIKE_RATIO * high) & (high > 0)
    # Among kW that are otherwise all positive, a lone negative one is a lost reading.
    is_lone = (known < 0) & (nearby > 0.2 * high) & (not least_high and nearby.min() > 0)
    is_bad = is_stuck.copy()
    keep, most = "keep-spikes" in leave.words, max(2, _MOST_SPIKES * len(known))
    is_spike &= ~is_stuck
    if is_spike.sum() <= most or "spikes" in leave.words:
        is_bad |= is_spike
    elif not keep:
        worst = int(np.argmax(sizes * is_spike))
        grid.warnings.append(
            f"{label} has {int(is_spike.sum()):,} spikes, up to {known[worst]:,.6g} at"
            f" {grid.where_row(rows[worst])}, which is {sizes[worst] / high:,.1f} times the usual"
            " high. So many were taken to be the load's own, and they set the scale. If they are"
            " bad readings, give --leave-out spikes; keep-spikes ends this warning."
        )
    is_bad |= is_lone & (is_lone.sum() <= most)
    if not is_bad.any():
        return values
    runs = runs_of(np.flatnonzero(is_bad))
    texts = [
        f"{known[run[0]]:,.6g} at {grid.where_row(rows[run[0]])}"
        + f" and the next {len(run) - 1:,}" * (len(run) > 1)
        + (
            f", {sizes[run[0]] / high:,.1f} times the usual high"
            if sizes[run[0]] > high > 0
            else ", negative between positive readings" * bool(is_lone[run[0]])
        )
        for run in runs[:_LISTED]
    ]
    count, more = int(is_bad.sum()), f"; and {len(runs) - _LISTED:,} more" * (len(runs) > _LISTED)
    fate = (
        "Kept, as --leave-out keep-spikes asks."
        if keep
        else "Left out. If real, give --leave-out keep-spikes."
    )
    grid.warnings.append(
        f"{label} has {count:,} bad reading{'s' * (count > 1)}: {'; '.join(texts)}{more}. {fate}"
    )
    cleaned = values.copy()
    cleaned[rows[is_bad]] = np.nan
    return values if keep else cleaned


def find_transfers(values: Floats, least_high: float, step_s: int) -> list[tuple[range, float]]:
    """Spans that begin with a jump and end with a jump back, which the days around do not show,
    and the size of each. A span that reaches an end of the profile has only one jump."""
    per_day, steps = DAY_S // step_s, len(values)
    if steps < 12:
        return []
    # A reading averages its interval, so switching shows over two of them.
    rises = np.diff(values)
    has_days = DAY_S % step_s == 0 and steps >= 3 * per_day
    unusual = rises - _usual(rises, per_day) if has_days else rises
    high = max(float(np.quantile(np.abs(values), 0.95)), least_high)
    level = np.maximum(np.minimum(np.abs(values[1:]), np.abs(values[:-1])), 0.4 * high)
    least = np.maximum(_LEAST_JUMP * level, 3 * np.quantile(np.abs(unusual), 0.9))
    is_edge = (np.abs(unusual) > least) & (rises * np.sign(unusual) > least / 2)
    edges: list[tuple[int, int, float]] = []
    for n in np.flatnonzero(is_edge).tolist():
        if edges and edges[-1][1] == n and edges[-1][2] * unusual[n] > 0:
            edges[-1] = edges[-1][0], n + 1, edges[-1][2] + unusual[n]
        else:
            edges.append((n + 1, n + 1, unusual[n]))
    if len(edges) > 6 + steps / per_day / 2:  # such jumps are this load's habit
        return []
    found = []
    while edges:
        start, _, size = edges.pop(0)
        back = next((edge for edge in edges if 1 / 4 < -edge[2] / size < 4), None)
        if back and back[1] - start <= _LONGEST_TRANSFER_DAYS * per_day:
            edges = [edge for edge in edges if edge[0] > back[1]]
            found.append((range(start, back[1]), float(size)))
        elif has_days and min(start, steps - start) <= steps / 4:
            is_late = start > steps / 2
            found.append((range(start, steps), size) if is_late else (range(start), -size))
    return found


def _usual(values: Floats, per_day: int) -> Floats:
    """The median at the same time of day, over the days around each step."""
    days = np.full(-(-len(values) // per_day) * per_day, np.nan)
    days[: len(values)] = values
    table = days.reshape(-1, per_day)
    medians = [
        np.nanmedian(table[max(day - _NEARBY_DAYS, 0) : day + _NEARBY_DAYS + 1], axis=0)
        for day in range(len(table))
    ]
    return np.concatenate(medians)[: len(values)]


def span_text(grid: TimeGrid, span: range) -> str:
    """As --leave-out takes it."""
    if not grid.has_dates:
        return f"{span[0] + 1}/{span[-1] + 1}"
    return "/".join(f"{moment(s):%Y-%m-%dT%H:%M}" for s in grid.clocks_s()[[span[0], span[-1]]])


def refilled(values: Floats, is_left_out: Flags, is_unfit: Flags, grid: TimeGrid) -> Floats:
    """With the steps left out taken from the same time on other days, or else from their
    neighbours. Nothing is taken from an unfit step.
    """
    if not is_left_out.any():
        return values
    if is_left_out.mean() > _MOST_LEFT_OUT:
        raise grid.problems.fatal(
            None,
            f"--leave-out takes {duration(int(is_left_out.sum()) * grid.step_s)}, which is over"
            " half of the profile. Remove those rows from the file instead.",
        )
    steps = np.arange(len(values))
    is_good = ~is_left_out & ~is_unfit
    if not is_good.any():
        is_good = ~is_left_out
    filled = np.where(is_left_out, np.interp(steps, steps[is_good], values[is_good]), values)
    is_long = np.zeros(len(values), bool)
    for run in runs_of(np.flatnonzero(is_left_out)):
        is_long[run] = len(run) * grid.step_s > LONGEST_SHORT_GAP_S
    per_day = max(DAY_S // grid.step_s, 1)
    for time in np.unique(steps[is_long] % per_day):
        same = steps[time::per_day]
        if len(kept := same[is_good[same]]):
            filled[same[is_long[same]]] = np.interp(same[is_long[same]], kept, values[kept])
    return filled
