"""Charts as inline SVG. Importing a plotting library takes longer than a small study does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from varplan.core.report.charts.axes import Axis, Scale, fit
from varplan.core.report.rendering import render
from varplan.models.circuit import Floats

BLUE, PALE_BLUE, GREY, INK = "#14609e", "#9cc3e4", "#8d97a3", "#1c2733"
ORANGE, GREEN, RED = "#d9730d", "#1f9270", "#b3261e"
FULL_PX, HALF_PX, THIRD_PX = 960, 468, 304
LETTER_PX = 6.8


@dataclass(frozen=True)
class Marks:
    """Marks of one kind and colour. Those at None or NaN are left out, and break a line."""

    kind: Literal["line", "dots", "boxes", "band"]
    x: ArrayLike | Sequence[float | None]
    y: ArrayLike | Sequence[float | None]
    colour: str = BLUE
    label: str = ""
    """For the legend."""
    to_x: ArrayLike = ()
    """With `to_y`, the far corners of boxes. A band lies between `y` and `to_y`."""
    to_y: ArrayLike = ()
    tips: Sequence[str] = ()
    """Shown on hover, one for each dot or box."""
    size_px: float | None = None
    dashed: bool = False
    opacity: float = 1.0
    words: Sequence[str] = ()
    """Written beside the dots, one for each."""


class GuideLine(NamedTuple):
    """A dashed line across the chart, such as a limit."""

    axis: Literal["x", "y"]
    value: float
    label: str = ""
    colour: str = RED


def bars(
    x: ArrayLike,
    y: ArrayLike,
    colour: str = BLUE,
    label: str = "",
    tips: Sequence[str] = (),
    width: float = 0.7,
) -> Marks:
    middle = _floats(x)
    left, right = middle - width / 2, middle + width / 2
    return Marks("boxes", left, np.zeros(len(middle)), colour, label, right, y, tips)


def chart(
    title: str,
    x: Axis,
    y: Axis,
    marks: Sequence[Marks],
    guides: Sequence[GuideLine] = (),
    size_px: tuple[int, int] = (FULL_PX, 280),
    note: str = "",
    least_left_px: int = 0,
) -> Markup:
    """A <figure> with its caption and legend. Later marks are drawn over earlier ones."""
    width, height = size_px
    xs = [v for m in marks for v in (m.x, m.to_x)] + [[g.value] for g in guides if g.axis == "x"]
    ys = [v for m in marks for v in (m.y, m.to_y)] + [[g.value] for g in guides if g.axis == "y"]
    across = fit(x, np.concatenate([[], *map(_floats, xs)]), max(width // 62, 2))
    up = fit(y, np.concatenate([[], *map(_floats, ys)]), max(height // 36, 2))
    ticks_px = max(LETTER_PX * max((len(text) for _, text in up.ticks), default=0), 40) + 10
    left = max(round(ticks_px) + 18 * bool(y.label), least_left_px)
    frame = _Frame(across, up, left, width - 18, top=10, bottom=height - 24 - 18 * bool(x.label))
    html = render(
        "chart.j2",
        title=title,
        note=note,
        width=width,
        height=height,
        frame=frame,
        x_label=x.label,
        y_label=y.label,
        layers=[(m, frame.shapes(m)) for m in marks],
        legend=list({m.label: m for m in marks if m.label}.values()),
        guides=guides,
    )
    return Markup(html)


def _floats(values: ArrayLike | Sequence[float | None]) -> Floats:
    return np.atleast_1d(np.asarray(values, float))


class _Frame(NamedTuple):
    across: Scale
    up: Scale
    left: int
    right: int
    top: int
    bottom: int

    def x(self, values: ArrayLike | Sequence[float | None]) -> list[float]:
        pixels = self.left + (self.right - self.left) * self.across.share(_floats(values))
        return list(pixels.round(1).tolist())

    def y(self, values: ArrayLike | Sequence[float | None]) -> list[float]:
        pixels = self.bottom - (self.bottom - self.top) * self.up.share(_floats(values))
        return list(pixels.round(1).tolist())

    def shapes(self, marks: Marks) -> list[tuple[str, str]]:
        """SVG paths, each with its tip. Marks with no tips share one path."""
        if marks.kind == "band":
            x, y, to_y = _floats(marks.x), _floats(marks.y), _floats(marks.to_y)
            has = np.isfinite(y + to_y)
            x, y = np.append(x[has], x[has][::-1]), np.append(y[has], to_y[has][::-1])
            return [(f"{path}z", "") for path, _ in self.shapes(Marks("line", x, y))]
        columns = [self.x(marks.x), self.y(marks.y)]
        if marks.kind == "boxes":
            columns += [self.x(marks.to_x), self.y(marks.to_y)]
        shown = np.isfinite(np.sum(columns, axis=0)).tolist()
        pieces = []
        for index, row in enumerate(zip(*columns, strict=True)):
            if not shown[index]:
                pieces.append("")
            elif marks.kind == "boxes":
                pieces.append("M{0:g} {1:g}H{2:g}V{3:g}H{0:g}z".format(*row))
            elif marks.kind == "line" and index and shown[index - 1]:
                pieces.append("L{:g} {:g}".format(*row))
            else:
                pieces.append("M{:g} {:g}h0".format(*row))
        if marks.tips:
            return [(path, tip) for path, tip in zip(pieces, marks.tips, strict=True) if path]
        return [("".join(pieces), "")] if any(pieces) else []
