"""Turn a bus-branch network into OpenDSS scripts that give the same power flow."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from varplan.core.cases.bus_branch import elements
from varplan.core.cases.bus_branch.checks import check
from varplan.core.cases.bus_branch.elements import CONSTANT_POWER, Levels, number, plain
from varplan.core.cases.bus_branch.topology import (
    bus_list,
    energised,
    load_mva,
    voltage_levels,
    without_shifts,
)
from varplan.core.cases.bus_branch.voltage_holding import (
    DROOP_SHARE,
    TOLERANCE,
    TURN,
    Tuning,
    tune,
    with_first_guesses,
)
from varplan.models.case import MASTER, Case
from varplan.models.network import NO_LIMITS, BusKind, Network

# A source's short-circuit power over the scale. Stiffer, and rounding shows in its output.
_STIFFNESS = 1e8
# A reactive limit, over the scale, that no generator reaches.
_UNLIMITED = 100


def translate(network: Network, *, hold_limits: bool = True) -> Case:
    """The network as a case, or an InputError that names all that cannot be represented."""
    live = energised(_with_limits(without_shifts(check(network))[0], hold_limits))
    kv = voltage_levels(live)
    tuning = tune(live)
    if tuning.iterations is None and hold_limits:
        tuning = tune(live := with_first_guesses(live))
    warnings = live.warnings
    if tuning.iterations is None:
        warnings += (
            f"{live.place()}: no setting was found with which the PV buses hold their voltages."
            " The case may have no solution: check it in a Newton-Raphson power flow"
            f"{', with reactive limits' * hold_limits}.",
        )
    parts = {
        "lines.dss": elements.lines(live, kv),
        "transformers.dss": elements.transformers(live, kv),
        "loads.dss": elements.loads(live, kv),
        "generators.dss": _generators(live, kv, tuning),
        "shunts.dss": elements.shunts(live, kv),
    }
    scripts = {MASTER: _master(network, live, kv, tuning, parts), **parts}
    files = {name: ("\n".join(lines) + "\n").encode("ascii") for name, lines in scripts.items()}
    limits = {str(bus.number): bus.limits_pu for bus in live.buses if bus.limits_pu}
    return Case(network.name, files, translated=True, warnings=warnings, voltage_limits=limits)


def _with_limits(network: Network, hold: bool) -> Network:
    """With only the reactive limits that are to be held."""
    held = {bus.number for bus in network.buses if hold and bus.kind is BusKind.PV}
    units, unusable = [], set()
    for unit in network.generators:
        low, high = unit.limits_mvar
        usable = low <= high and low < math.inf and high > -math.inf
        if unit.in_service and unit.bus in held and not usable:
            unusable.add(unit.bus)
        units.append(unit if usable and unit.bus in held else replace(unit, limits_mvar=NO_LIMITS))
    warnings = network.warnings
    if unusable:
        warnings += (
            f"{network.place()}, {bus_list(unusable)}: a generator's reactive limits are not a"
            " range, and are left out.",
        )
    return replace(network, generators=tuple(units), warnings=warnings)


def _master(
    whole: Network, live: Network, kv: Levels, tuning: Tuning, parts: Iterable[str]
) -> Iterator[str]:
    yield f"! {plain(live.name)}, translated by varplan from a bus-branch case."
    if live.title:
        yield f"! {plain(live.title)}"
    unstated = [bus.number for bus in live.buses if not bus.base_kv]
    if unstated:
        chosen = " or ".join(number(level) for level in sorted({kv[bus] for bus in unstated}))
        where = "any bus" if len(unstated) == len(kv) else bus_list(unstated)
        yield f"! The case gives no kV for {where}, so {chosen} kV is assumed."
        yield "! Powers, losses and per-unit voltages do not depend on that choice."
    if len(whole.buses) > len(live.buses):
        yield f"! Left out as isolated: {bus_list({b.number for b in whole.buses} - set(kv))}."
    if left_out := len(whole.branches) - len(live.branches):
        yield f"! Branches left out as isolated or out of service: {left_out}."
    yield ""
    yield "Clear"
    yield from _sources(live, kv)
    yield ""
    yield from (f"Redirect {name}" for name in parts)
    yield ""
    levels = sorted(set(kv.values()), reverse=True)
    yield f"Set voltagebases=[{' '.join(map(number, levels))}]"
    yield "CalcVoltageBases"
    if len(levels) > 1:
        yield "! Taps can bring a bus nearer to another level than to its own."
        yield from (
            f"SetkVBase bus={bus.number} kvll={number(kv[bus.number])}" for bus in live.buses
        )
    yield ""
    yield "! The default tolerance is too loose to show what one bank saves."
    yield f"Set tolerance={TOLERANCE} maxiterations={max(1000, 2 * (tuning.iterations or 0))}"
    yield "Solve"


def _scale_mva(network: Network) -> float:
    return max(load_mva(network), network.base_mva)


def _sources(network: Network, kv: Levels) -> Iterator[str]:
    yield "! A slack bus is a source with next to no impedance."
    setpoints_pu = {unit.bus: unit.setpoint_pu for unit in network.generators}
    short_circuit_mva = _STIFFNESS * _scale_mva(network)
    slacks = [bus for bus in network.buses if bus.kind is BusKind.SLACK]
    circuit = re.sub(r"[^A-Za-z0-9]+", "_", network.name).strip("_")[:60] or "case"
    for bus in slacks:
        element = f"Circuit.{circuit}" if bus is slacks[0] else f"Vsource.slack_{bus.number}"
        x = f"{kv[bus.number] ** 2 / short_circuit_mva:.3g}"
        yield (
            f"New {element} phases=3 bus1={bus.number} basekv={number(kv[bus.number])}"
            f" pu={number(setpoints_pu[bus.number])} angle={number(bus.angle_deg)}"
            f" r1=0 x1={x} r0=0 x0={x}"
        )


def _generators(network: Network, kv: Levels, tuning: Tuning) -> Iterator[str]:
    """PV buses come last: EPRI's C++ engine holds no voltage unless the last one is model=3."""
    kinds = {bus.number: bus.kind for bus in network.buses}
    most_mvar = float(f"{_UNLIMITED * _scale_mva(network):.0e}")
    if any(holding.damper_mvar for holding in tuning.buses.values()):
        yield from _dampers(network, kv, tuning)
        yield ""
    yield "! One element for all of a bus's generators. Those of a slack bus are its source."
    yield "! model=3 holds a PV bus's voltage, between minkvar and maxkvar. Its kvar is a first"
    yield "! guess, and pvfactor sets how far each iteration moves it."
    if tuning.by_phase:
        yield "! Each phase holds its own voltage. Held by their mean, they would drift apart."
    for unit in sorted(network.generators, key=lambda unit: kinds[unit.bus] is BusKind.PV):
        holds, at = kinds[unit.bus] is BusKind.PV, unit.bus
        places, level = [f"{at} phases=3 bus1={at}"], kv[at]
        if holds and tuning.by_phase:
            places, level = [f"{at}_{n} phases=1 bus1={at}.{n}" for n in (1, 2, 3)], level / 3**0.5
        low, high = (min(max(mvar, -most_mvar), most_mvar) for mvar in unit.limits_mvar)
        kw, kvar, least, most = (
            number(1e3 * mva / len(places)) for mva in (unit.output_mw, unit.output_mvar, low, high)
        )
        for place in places:
            head = f"New Generator.{place} kv={number(level)} kw={kw} kvar={kvar}"
            if kinds[at] is BusKind.PQ:
                yield f"{head} {CONSTANT_POWER}"
            elif holds:
                # The limits come after kvar, which resets them.
                yield (
                    f"{head} model=3 vpu={number(unit.setpoint_pu)} maxkvar={most} minkvar={least}"
                    f" pvfactor={tuning.buses[at].pvfactor:.3g}"
                )


def _dampers(network: Network, kv: Levels, tuning: Tuning) -> Iterator[str]:
    yield "! These are not equipment: they let the iteration converge, and change no result."
    yield "! Below vminpu=2 a damper draws a quarter of its kvar, as an impedance, though all of it"
    yield "! enters the admittance matrix. At the set voltage its offset gives that quarter back."
    yield "! Where a generator may reach a limit, and so leave that voltage, it draws nothing."
    for unit in network.generators:
        if holding := tuning.buses.get(unit.bus):
            place = (
                f"phases=3 bus1={unit.bus} kv={number(kv[unit.bus] * unit.setpoint_pu)}"
                " status=fixed"
            )
            damper = f"New Generator.damper_{unit.bus} {place}"
            if holding.droops:
                kvar = float(f"{1e3 * DROOP_SHARE * holding.damper_mvar:.3g}")
                yield f"{damper} kw=0 kvar={number(-4 * kvar)} model=1 vminpu=2 vmaxpu=2"
                offset = f"kw=0 kvar={number(kvar)} {CONSTANT_POWER}"
                yield f"New Generator.offset_{unit.bus} {place} {offset}"
            else:
                kva = -1e3j * holding.damper_mvar / TURN
                size = f"kw={kva.real:.4g} kvar={kva.imag:.4g}"
                yield f"{damper} {size} model=1 vminpu=1e6 vmaxpu=1e6"
