"""The plans that differ from a plan in one action."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import combinations

import numpy as np

from varplan.core.planning.actions.action import (
    Action,
    BankDevice,
    Plan,
    RegulatorSetting,
    minus,
    plus,
)
from varplan.core.planning.actions.existing_bank import ChangeBank, MoveBank, ResizeBank
from varplan.core.planning.actions.new_bank import AddBank, new_banks
from varplan.core.planning.actions.regulator import RegulatorDevice, SetRegulator
from varplan.core.planning.controls.step_costs import CURVATURE_SCALE
from varplan.core.planning.costs import LEVELS
from varplan.core.planning.devices import Device
from varplan.core.planning.periods import Periods
from varplan.core.search.coordinated.surrogate import CoordinatedSurrogate

_SPREAD_SITES = 8
_NEAR_RANKS = 0, 1, 2, 4, 7, 12, 20, 33, 54, 88, 143
_COARSE_LEVELS = None, LEVELS[1], LEVELS[3]

Slot = Device | AddBank | None
"""What a move changes: an existing device, one of a plan's new banks, or room for another."""


class Moves:
    """A feeder has too many sites to try each. A bank goes to one of a few that are spread over
    the feeder or that cut losses most, and from there it steps along the line.
    """

    def __init__(self, surrogate: CoordinatedSurrogate, periods: Periods) -> None:
        problem = surrogate.model.problem
        self._model, self._spacing = surrogate.model, surrogate.spacing
        self._space, self._study = problem.space, problem.study
        self._value = periods.totals(problem.step_value)
        self._kind = int(problem.objective.prices_source)
        space = self._space
        numbers = range(len(space.candidates))
        overhead = [n for n in numbers if not space.sites[n].pad_mounted]
        self._spread = list(numbers)
        if len(numbers) > 2 * _SPREAD_SITES:
            pool = overhead if len(overhead) >= _SPREAD_SITES else list(numbers)
            outwards = sorted(
                pool, key=lambda n: problem.feeder.topology.distance_m[space.sites[n].bus]
            )
            picks = ((np.arange(_SPREAD_SITES) + 0.5) * len(pool) / _SPREAD_SITES).astype(int)
            self._spread = sorted({order[n] for order in (pool, outwards) for n in picks})
        self._sizes = sorted(
            {
                o.kvar
                for o, ok in zip(space.options, np.any(space.allowed, axis=0).tolist(), strict=True)
                if ok
            }
        )
        coarse = self._sizes[::-2]
        self._coarse = [
            number
            for number, option in enumerate(space.options)
            if option.kvar in coarse and option.level in _COARSE_LEVELS
        ]
        self._in_place = cache(
            lambda n: list(space.devices.in_place(self._devices[n], space.sizes))
        )
        self._devices = {d.number: d for d in space.free_devices if isinstance(d, BankDevice)}
        self._moved = cache(self._move)
        self._settings = cache(lambda device, now: list(self._settings_around(device, now)))

    def slots(self, plan: Plan, most_banks: int) -> list[Slot]:
        banks = new_banks(self._space.free(plan))
        room: list[Slot] = [None] * (len(banks) < min(most_banks, self._space.room))
        return [*self._space.free_devices, *banks, *room]

    def around(self, plan: Plan, slot: Slot) -> Iterator[Plan]:
        now: Action | None = slot if isinstance(slot, AddBank) else None
        if isinstance(slot, BankDevice | RegulatorDevice):
            now = next((action for action in plan if action.key[0] == slot.number), None)
        rest = minus(plan, now) if now else plan
        if now:
            yield rest
        actions: Iterable[Action]
        if isinstance(slot, RegulatorDevice):
            actions = self._settings(
                slot, now.new if isinstance(now, SetRegulator) else slot.existing
            )
        elif isinstance(slot, BankDevice):
            actions = self._changes(slot, now, rest)
        else:
            actions = self._banks(slot, rest)
        yield from (plus(rest, action) for action in dict.fromkeys(actions) if action != now)

    def uncrossed(self, plan: Plan) -> Plan:
        """Of two like banks that are both moved, each goes to the place nearer to it."""
        moves = [a for a in self._space.free(plan) if isinstance(a, MoveBank)]
        for one, other in combinations(moves, 2):
            homes = [self._spacing.metres_from(a.takes_out.site.bus) for a in (one, other)]
            shorter = (
                homes[0][other.bus] + homes[1][one.bus] < homes[0][one.bus] + homes[1][other.bus]
            )
            if not shorter or one.type.kvar != other.type.kvar:
                continue
            swapped = [self._in_place_of(a.takes_out, b) for a, b in ((one, other), (other, one))]
            if swapped[0] and swapped[1]:
                return self.uncrossed(plus(minus(plan, one, other), swapped[0], swapped[1]))
        return plan

    def _in_place_of(self, device: BankDevice, move: MoveBank) -> MoveBank | None:
        site, ways = move.units[0][0], self._space.devices.switchings(device)
        way = next(
            (n for n, (_, level) in reversed(list(enumerate(ways))) if level == move.type.level),
            None,
        )
        if way is None or not self._space.devices.fits(device, site):
            return None
        return self._moved(device.number, self._space.site_numbers[site], way)

    def _near(self, bus: int) -> list[int]:
        nearest = self._spacing.nearest(bus)
        return [nearest[rank] for rank in _NEAR_RANKS if rank < len(nearest)]

    def _promising(self, rest: Plan, sizes: list[float]) -> list[int]:
        """For each size, the site at which it lowers the objective most, limits aside."""
        count = len(self._space.candidates)
        if count <= 2 * _SPREAD_SITES:
            return []
        feeder, change, space = self._model.feeder, self._model.change(rest), self._space
        slope = feeder.regulated_gradient[self._kind, :count].real @ self._value
        for column, kvar in zip(change.columns, change.kvar @ self._value, strict=True):
            slope = slope + 2 * CURVATURE_SCALE * kvar * feeder.curvature_column(column)[:count]
        curvature = CURVATURE_SCALE * feeder.hessian.diagonal[:count] * self._value.sum()
        price = space.annual_costs[:count, 0] * self._model.problem.objective.is_money
        price = price + 1e12 * self._spacing.crowded(rest)
        return [int(np.argmin(slope * kvar + curvature * kvar**2 + price)) for kvar in sizes]

    def _banks(self, now: AddBank | None, rest: Plan) -> Iterator[Action]:
        space = self._space
        sites = [*self._promising(rest, self._sizes), *self._spread]
        if now is None:
            cells = [(site, option) for site in dict.fromkeys(sites) for option in self._coarse]
            cells += [(site, n) for site in sites[:1] for n in range(len(space.options))]
        else:
            site, option = now.cell
            cells = [(site, other) for other in range(len(space.options))]
            cells += [(other, option) for other in (*self._near(now.bus), *sites)]
        return (space.add(*cell) for cell in cells if space.allowed[cell])

    def _move(self, number: int, site: int, way: int) -> MoveBank:
        device = self._devices[number]
        switching = self._space.devices.switchings(device)[way]
        return MoveBank(self._study, device, self._space.sites[site], *switching)

    def _changes(self, device: BankDevice, now: Action | None, rest: Plan) -> Iterator[Action]:
        # One thing changes at a time: the size, or the switching.
        kvar, own = device.installed.kvar, None
        if isinstance(now, ChangeBank):
            kvar, own = now.type.kvar, (now.switching, now.type.level)
        for action in self._in_place(device.number):
            if (
                not isinstance(action, ResizeBank)
                or action.type.kvar == kvar
                or (action.switching, action.type.level) in (own, (None, None))
            ):
                yield action
        space, ways = self._space, self._space.devices.switchings(device)
        sites = [*self._promising(rest, [device.installed.kvar]), *self._spread]
        usual = ways.index(own) if own in ways else max(len(ways) - 3, 0)
        tries = [(site, way) for site in sites for way in {0, usual}]
        if isinstance(now, MoveBank):
            tries += [(space.site_numbers[now.units[0][0]], way) for way in range(len(ways))]
            tries += [(site, usual) for site in self._near(now.bus)]
        for site, way in tries:
            if space.devices.fits(device, space.sites[site]):
                yield self._moved(device.number, site, way)

    def _settings_around(
        self, device: RegulatorDevice, now: tuple[RegulatorSetting, ...]
    ) -> Iterator[Action]:
        volt, count = device.volt, len(now)

        def shifted(volts: float, only: int | None = None) -> list[RegulatorSetting]:
            return [
                s._replace(vreg=s.vreg + volts * volt * (only in (None, n)))
                for n, s in enumerate(now)
            ]

        found = [shifted(sign * volts) for sign in (-1, 1) for volts in (0.5, 1, 2, 4)]
        if count > 1:
            found += [
                shifted(sign * v, n) for n in range(count) for sign in (-1, 1) for v in (0.5, 1, 2)
            ]
            found += [[s._replace(vreg=other.vreg) for s in now] for other in now]
        for volts in (0, -0.5, 0.5):
            for band in (1.5, 2, 3):
                found.append([s._replace(band=band * volt) for s in shifted(volts)])
        # More compensation with a lower set point holds the far end as well with less voltage.
        share = max(self._model.feeder.peak_load_share(unit) for unit in device.site.units)
        step = volt * min(max(round(2 / max(share, 1e-3)) / 2, 0.5), 4)
        for sign in (-1, 1, -2, 2):
            for volts in (0, 0.5, 1):
                found.append([s._replace(r=s.r + sign * step) for s in shifted(-sign * volts)])
        for volts in (0, -1, 1, 2, 4):
            own = zip(shifted(volts), device.existing, strict=True)
            found.append([old._replace(vreg=new.vreg) for new, old in own])
        for settings in found:
            action = SetRegulator(self._study, device, settings)
            if action.new != device.existing and self._space.devices.allows(device, action.new):
                yield action
