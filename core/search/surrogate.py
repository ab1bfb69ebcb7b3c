"""A quadratic model of the objective around a solved plan. It proposes; it never decides."""

import math
from typing import NamedTuple

import numpy as np

from varplan.core.planning import switching
from varplan.core.planning.offer import Layout
from varplan.core.planning.scoring import Scorer
from varplan.core.planning.sensitivities import Anchor
from varplan.core.planning.stakes import CURVATURE_SCALE, PENALTY_PER_PU
from varplan.core.search.secant import SecantCurvature
from varplan.core.search.watchlist import Watchlist
from varplan.models.circuit import Floats

_MEMO_CELLS = 20_000_000
_SHUNNED_PU = 1e-4


class Lens(NamedTuple):
    """One way of being wrong on purpose, so that proposals cover what the model gets wrong."""

    curvature: float
    """Scales H. Large plans overshoot where loads change model."""
    rise: float = 1.0
    """Scales the predicted change in every gauge."""
    regulated: bool = False
    """Whether regulators are taken to cancel the rise at their own terminals."""


class Surrogate:
    def __init__(self, scorer: Scorer) -> None:
        problem, offer = scorer.problem, scorer.problem.offer
        self.offer, self._model = offer, scorer.sensitivities()
        self._value = scorer.periods.totals(problem.step_value)
        self._penalty = PENALTY_PER_PU * problem.scale
        self._price = problem.tie_breaks + [
            problem.objective(0, 0, ((0, option),)) for option in range(len(offer.options))
        ]
        self._installed = np.array([option.installed_cost for option in offer.options])
        self._step_kvar = np.array([option.step_kvar for option in offer.options])
        self._steps = np.array([option.steps for option in offer.options])
        self._given, self._adapts = _given_schedules(scorer)
        self.allowed = offer.allowed & _within_voltage_step(scorer)
        self._bare_score = problem.objective_of(problem.bare, ())
        self._watch = Watchlist(scorer)
        self._kvar_of = np.array([option.kvar for option in offer.options])
        self._shunned: list[float] = []
        self._moves: dict[tuple[Layout, Lens], Floats] = {}
        self._parts: dict[tuple[Layout, Lens], tuple[float, float, float]] = {}
        self._schedules: dict[tuple[Layout, Lens], dict[int, Floats]] = {}
        self.move_to(self._model.bare)

    def move_to(self, anchor: Anchor) -> None:
        if anchor is self._model.bare:
            self._curvature = SecantCurvature(self._model.curvature())
        elif anchor.controls == self.anchor.controls:  # a tap that moves is no curvature
            sites, change = self._change(anchor.kvar)
            weights = self._value / (self._value.sum() or 1)
            seen = (anchor.gradient - self.anchor.gradient) @ weights / (2 * CURVATURE_SCALE)
            self._curvature.update(sites, change @ weights, seen)
        self.anchor: Anchor = anchor
        self._offset = self._bare_score + self._value @ (anchor.loss_kw - self._model.bare.loss_kw)
        self._watch.move_to(anchor)
        self._forget()

    def shun(self, totals_kvar: list[float]) -> None:
        """Take plans of these total sizes to be no better than one that breaks a limit."""
        if totals_kvar != self._shunned:
            self._shunned = totals_kvar
            self._forget()

    def _forget(self) -> None:
        self._moves.clear()
        self._schedules.clear()
        self._parts.clear()

    def _change(self, kvar: dict[int, Floats]) -> tuple[list[int], Floats]:
        """The sites at which a plan differs from the anchor, and by how much at each period."""
        sites = sorted({*kvar, *self.anchor.kvar})
        change = [kvar.get(site, 0.0) - self.anchor.kvar.get(site, 0.0) for site in sites]
        return sites, np.array(change).reshape(len(sites), len(self._value))

    def _kvar(self, layout: Layout, lens: Lens) -> dict[int, Floats]:
        """By site and period. An automatic bank is taken to switch as well as it could."""
        if (layout, lens) not in self._schedules:
            kvar = {site: self._given[site, option] for site, option in layout}
            adapting = [choice for choice in layout if self._adapts[choice[1]]]
            for site, option in adapting * min(len(adapting), 2):
                rest = {other: sizes for other, sizes in kvar.items() if other != site}
                _, wish, floor, cap = self._pull(*self._change(rest), lens, slice(site, site + 1))
                kvar[site] = self._levels(wish, floor, cap, [option])[0, 0]
            self._schedules[layout, lens] = kvar
        return self._schedules[layout, lens]

    def _pull(
        self, sites: list[int], change: Floats, lens: Lens, at: slice
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """By site and period: the loss gradient, and the best, least and most kvar to add."""
        slope = self.anchor.gradient[at]
        if sites:
            columns = np.array([self._curvature.column(site)[at] for site in sites])
            slope = slope + 2 * lens.curvature * columns.T @ change
        wish = -slope / (2 * lens.curvature * self._curvature.diagonal[at, None])
        if not self._adapts.any():
            return slope, wish, wish, wish
        return slope, wish, *self._watch.kvar_range(sites, change, lens.rise, lens.regulated, at)

    def _levels(self, wish: Floats, floor: Floats, cap: Floats, options: list[int]) -> Floats:
        step = self._step_kvar[options, None]
        steps = np.maximum(np.rint(wish[:, None] / step), np.ceil(floor[:, None] / step))
        steps = np.minimum(steps, np.floor(cap[:, None] / step))
        levels: Floats = np.clip(steps, 0, self._steps[options, None]) * step
        return levels

    def parts(self, layout: Layout, lens: Lens) -> tuple[float, float, float]:
        """The predicted score is the first, plus the lens's curvature times the second.

        The third is the predicted violation.
        """
        if (layout, lens) in self._parts:
            return self._parts[layout, lens]
        sites, change = self._change(self._kvar(layout, lens))
        linear = self._offset + sum(self._price[option] for _, option in layout)
        curved = 0.0
        if sites:
            linear += (self.anchor.gradient[sites] * change).sum(axis=0) @ self._value
            curvature = np.array([self._curvature.column(site)[sites] for site in sites])
            curved = (change * (curvature @ change)).sum(axis=0) @ self._value
        excess = self._watch.excess(sites, change, lens.rise, lens.regulated)
        self._parts[layout, lens] = float(linear), float(curved), float(np.maximum(excess, 0).sum())
        return self._parts[layout, lens]

    def predict(self, layout: Layout, lens: Lens) -> float:
        if self.offer.installed_cost(layout) > self.offer.budget:
            return math.inf
        linear, curved, violation = self.parts(layout, lens)
        if self._shunned and self.offer.total_kvar(layout) in self._shunned:
            violation += _SHUNNED_PU
        return linear + lens.curvature * curved + self._penalty * violation

    def additions(self, rest: Layout, lens: Lens) -> Floats:
        """By site and option, the prediction for `rest` with that bank added."""
        if (rest, lens) in self._moves:
            return self._moves[rest, lens]
        sites, change = self._change(self._kvar(rest, lens))
        slope, wish, floor, cap = self._pull(sites, change, lens, slice(None))
        kvar = self._given
        if self._adapts.any():
            kvar = kvar.copy()
            kvar[:, self._adapts] = self._levels(wish, floor, cap, [*np.flatnonzero(self._adapts)])
        linear, curved, _ = self.parts(rest, lens)
        total: Floats = np.einsum("sop,sp->so", kvar, slope * self._value)
        total += linear + lens.curvature * curved + self._price
        total += lens.curvature * self._curvature.diagonal[:, None] * (kvar**2 @ self._value)
        total += self._penalty * self._watch.with_each(
            sites, change, lens.rise, lens.regulated, kvar
        )
        if self._shunned:
            totals = (self.offer.total_kvar(rest) + self._kvar_of).round(6)
            total += self._penalty * _SHUNNED_PU * np.isin(totals, self._shunned)
        taken = np.zeros(len(total), bool)
        for site, _ in rest:
            taken |= self.offer.site_bus == self.offer.site_bus[site]
        affordable = self._installed <= self.offer.budget - self.offer.installed_cost(rest)
        total[~self.allowed | taken[:, None] | ~affordable] = np.inf
        if len(self._moves) * total.size > _MEMO_CELLS:
            self._forget()
        self._moves[rest, lens] = total
        return total

    def learn(self, layout: Layout, lens: Lens) -> bool:
        """Look at every gauge for this plan. True if it breaks a limit that was not watched."""
        sites, change = self._change(self._kvar(layout, lens))
        learnt = self._watch.learn(sites, change, lens.rise, lens.regulated)
        if learnt:
            self._forget()
        return learnt


def _given_schedules(scorer: Scorer) -> tuple[Floats, np.ndarray]:
    """The kvar in service by site, option and period, and the options that choose their own."""
    problem, steps = scorer.problem, scorer.periods.steps
    offer, by_pf = problem.offer, problem.study.control_type == "pf"
    kvar = np.zeros((len(offer.sites), len(offer.options), len(steps)))
    kvar[:] = np.array([option.kvar for option in offer.options])[:, None]
    for site, number in np.argwhere(offer.usable).tolist() if offer.switches else ():
        option = offer.options[number]
        if option.mode == "semi-automatic":
            kvar[site, number] *= scorer.designer.load_setting(site).steps_on[steps]
        elif option.mode == "automatic" and by_pf:
            size, kva = option.step_kvar, problem.feed_kva(offer.sites[site])[steps]
            closes, opens = switching.pf_triggers(
                kva, size, option.steps, problem.study.pf_target, size
            )
            # A step that ever closes stays so until the line leads.
            kvar[site, number] = size * (closes.any(axis=1, keepdims=True) & ~opens).sum(axis=0)
    return kvar, np.array([option.mode == "automatic" and not by_pf for option in offer.options])


def _within_voltage_step(scorer: Scorer) -> np.ndarray:
    """By site and option. Generous, since real solves have the last word."""
    problem, checks = scorer.problem, scorer.problem.study.checks
    offer, voltages = problem.offer, problem.feeder.gauges.voltages
    if "voltage-step" not in checks.enforce or not offer.switches:
        return np.ones_like(offer.allowed)
    column = scorer.sensitivities().gauge_column
    rise = [column.__wrapped__(site)[voltages].max() for site in range(len(offer.sites))]
    step_kvar = [option.step_kvar * (option.mode != "fixed") for option in offer.options]
    within: np.ndarray = 100 * np.outer(rise, step_kvar) <= 1.03 * checks.max_voltage_step_pct
    return within
