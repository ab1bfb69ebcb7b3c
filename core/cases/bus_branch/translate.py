"""Turn a bus-branch network into OpenDSS scripts that give the same power flow."""

import re
from collections.abc import Iterable, Iterator

from varplan.core.cases.bus_branch import elements
from varplan.core.cases.bus_branch.checks import check
from varplan.core.cases.bus_branch.elements import CONSTANT_POWER, Levels, number, plain
from varplan.core.cases.bus_branch.topology import bus_list, energised, load_mva, voltage_levels
from varplan.core.cases.bus_branch.voltage_holding import DROOP_SHARE, TOLERANCE, Tuning, tune
from varplan.models.case import MASTER, Case
from varplan.models.network import BusKind, Network

# A source's short-circuit power over the scale. Stiffer, and rounding shows in its output.
_STIFFNESS = 1e8
# A reactive limit, over the scale, that no generator reaches.
_UNLIMITED = 100


def translate(network: Network) -> Case:
    """The network as a case, or an InputError that names all that cannot be represented."""
    live = energised(check(network))
    kv = voltage_levels(live)
    tuning = tune(live)
    warnings = live.warnings
    if tuning.iterations is None:
        warnings += (
            f"{live.place()}: no setting was found with which the PV buses hold their voltages."
            " The case may have no solution: check it in a Newton-Raphson power flow.",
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
    limit = f"{1e3 * _UNLIMITED * _scale_mva(network):.0e}"
    if any(holding.damper_mvar for holding in tuning.buses.values()):
        yield from _dampers(network, kv, tuning)
        yield ""
    yield "! One element for all of a bus's generators. Those of a slack bus are its source."
    yield "! model=3 holds a PV bus's voltage, with no reactive limit. Its kvar is a first guess,"
    yield "! and pvfactor sets how far each iteration moves it."
    for unit in sorted(network.generators, key=lambda unit: kinds[unit.bus] is BusKind.PV):
        head = (
            f"New Generator.{unit.bus} phases=3 bus1={unit.bus} kv={number(kv[unit.bus])}"
            f" kw={number(1e3 * unit.output_mw)} kvar={number(1e3 * unit.output_mvar)}"
        )
        if kinds[unit.bus] is BusKind.PQ:
            yield f"{head} {CONSTANT_POWER}"
        elif kinds[unit.bus] is BusKind.PV:
            # The limits come after kvar, which resets them.
            yield (
                f"{head} model=3 vpu={number(unit.setpoint_pu)} maxkvar={limit} minkvar=-{limit}"
                f" pvfactor={tuning.buses[unit.bus].pvfactor:.3g}"
            )


def _dampers(network: Network, kv: Levels, tuning: Tuning) -> Iterator[str]:
    yield "! These are not equipment: they let the iteration converge, and change no result."
    yield "! Below vminpu=2 a damper draws a quarter of its kvar, as an impedance, though all of it"
    yield "! enters the admittance matrix. At the set voltage its offset gives that quarter back."
    for unit in network.generators:
        if unit.bus in tuning.buses:
            kvar = float(f"{1e3 * DROOP_SHARE * tuning.buses[unit.bus].damper_mvar:.3g}")
            place = (
                f"phases=3 bus1={unit.bus} kv={number(kv[unit.bus] * unit.setpoint_pu)}"
                " status=fixed kw=0"
            )
            yield (
                f"New Generator.damper_{unit.bus} {place} kvar={number(-4 * kvar)}"
                " model=1 vminpu=2 vmaxpu=2"
            )
            yield f"New Generator.offset_{unit.bus} {place} kvar={number(kvar)} {CONSTANT_POWER}"
