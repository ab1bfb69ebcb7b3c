"""H, corrected by what the gradients at two solved plans show of the curvature between them.

H is taken with no new banks. It cannot know that loads change their model at `vminpu` and
`vmaxpu`, and on a feeder near either that can be most of the curvature. The update is BFGS.
"""

import numpy as np

from varplan.core.planning.sensitivity.hessian import LossHessian
from varplan.models.circuit import Floats

# Outside these, the change in gradient is a jump or noise, and no curvature.
_LEAST_RATIO = 0.2
_MOST_RATIO = 30.0
# A small error is much the same in every direction, so one fitted scale on H removes it. To correct
# it along a few steps only would leave no scale that fits.
_SCALABLE_RATIO = 1.25


class SecantHessian:
    def __init__(self, reference: LossHessian) -> None:
        self._reference = reference
        self.diagonal = reference.diagonal
        self._terms = np.zeros((0, len(reference.diagonal)))
        self._signs = np.zeros(0)
        self._columns: dict[int, Floats] = {}

    def column(self, site: int) -> Floats:
        if site not in self._columns:
            learnt = (self._signs * self._terms[:, site]) @ self._terms
            self._columns[site] = self._reference.column(site) + learnt
        return self._columns[site]

    def columns(self, sites: list[int]) -> Floats:
        """A row for each of the sites."""
        return np.array([self.column(site) for site in sites])

    def update(self, sites: list[int], step: Floats, seen: Floats) -> None:
        """Make H times `step`, which is the kvar added at `sites`, equal to `seen`."""
        if not step.any():
            return
        expected = step @ self.columns(sites)
        old, new = step @ expected[sites], step @ seen[sites]
        if not 0 < _LEAST_RATIO * old < new < _MOST_RATIO * old:
            return
        if not len(self._signs) and max(new / old, old / new) < _SCALABLE_RATIO:
            return
        added, removed = seen / np.sqrt(new), expected / np.sqrt(old)
        if (added**2).max() > _MOST_RATIO * self._reference.diagonal.max():
            return
        self._terms = np.vstack([self._terms, added, removed])
        self._signs = np.append(self._signs, [1, -1])
        self.diagonal = np.maximum(self.diagonal + added**2 - removed**2, 1e-18)
        self._columns.clear()
