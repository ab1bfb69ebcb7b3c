"""Find room on the map, clear of the lines and of what is there already."""

from typing import NamedTuple

import numpy as np

from varplan.models.circuit import Floats

_CELL_PX = 4
_DIRECTIONS = ((0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1))
_TAKEN = 50.0


class Box(NamedTuple):
    """By its centre."""

    x: float
    y: float
    width: float
    height: float


class Canvas:
    """A coarse record of where there is ink."""

    def __init__(self, width: int, height: int, buses: Floats, lines: Floats) -> None:
        shares = np.linspace(0, 1, 60 if len(lines) < 2000 else 4)[:, None, None]
        along = lines[:, 0] + shares * (lines[:, 1] - lines[:, 0])
        points = np.concatenate([buses, along.reshape(-1, 2)])
        self._width, self._height = width, height
        self._ink = np.zeros((width // _CELL_PX + 1, height // _CELL_PX + 1))
        self._ink[tuple((points // _CELL_PX).astype(int).T)] = 1

    def _cells(self, box: Box) -> Floats:
        x, y = (
            slice(max(int((mid - size / 2) / _CELL_PX), 0), int((mid + size / 2) / _CELL_PX) + 1)
            for mid, size in ((box.x, box.width), (box.y, box.height))
        )
        return self._ink[x, y]

    def take(self, box: Box) -> None:
        self._cells(box)[:] = _TAKEN

    def discourage(self, box: Box) -> None:
        """Leave this to be used only if nowhere else is as clear."""
        self._cells(box)[:] += 0.3

    def fit(self, near: Box, gaps_px: tuple[float, ...]) -> tuple[Box, bool]:
        """The clearest place for a box of this size round this point, and whether it is free."""
        choices: list[tuple[float, int, Box, bool]] = []
        for gap in gaps_px:
            for dx, dy in _DIRECTIONS:
                reach = gap * (0.7 if dx and dy else 1)
                x = near.x + dx * (reach + near.width / 2)
                y = near.y + dy * (reach + near.height / 2)
                x = min(max(x, near.width / 2 + 2), self._width - near.width / 2 - 2)
                y = min(max(y, near.height / 2 + 2), self._height - near.height / 2 - 2)
                cells = self._cells(box := near._replace(x=round(x, 1), y=round(y, 1)))
                choices.append(
                    (cells.sum() + gap / 3, len(choices), box, bool(cells.max() < _TAKEN))
                )
        *_, box, free = min(choices)
        return box, free
