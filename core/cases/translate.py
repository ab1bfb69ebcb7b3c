"""Turn a bus-branch network into OpenDSS scripts that give the same power flow."""

import re
from collections.abc import Iterable, Iterator

from varplan.core.cases import elements
from varplan.core.cases.checks import check
from varplan.core.cases.elements import CONSTANT_POWER, Levels, number, plain
from varplan.core.cases.topology import bus_list, energised, load_mva, voltage_levels
from varplan.models.case import MASTER, Case
from varplan.models.network import BusKind, Network

# A source's short-circuit power over the load. Stiffer, and rounding shows in the power it gives.
_STIFFNESS = 1e8


def translate(network: Network) -> Case:
    """The network as a case, or an InputError that names all that cannot be represented."""
    live = energised(check(network))
    kv = voltage_levels(live)
    parts = {
        "lines.dss": elements.lines(live, kv),
        "transformers.dss": elements.transformers(live, kv),
        "loads.dss": elements.loads(live, kv),
        "generators.dss": _generators(live, kv),
        "shunts.dss": elements.shunts(live, kv),
    }
    scripts = {MASTER: _master(network, live, kv, parts), **parts}
    files = {name: ("\n".join(lines) + "\n").encode("ascii") for name, lines in scripts.items()}
    return Case(network.name, files, translated=True, warnings=live.warnings)


def _master(whole: Network, live: Network, kv: Levels, parts: Iterable[str]) -> Iterator[str]:
    yield f"! {plain(live.name)}, translated by varplan from a bus-branch case."
    if live.title:
        yield f"! {plain(live.title)}"
    unstated = [bus.number for bus in live.buses if not bus.base_kv]
    if unstated:
        chosen = " or ".join(number(level) for level in sorted({kv[bus] for bus in unstated}))
        yield f"! The case gives no kV for {bus_list(unstated)}, so {chosen} kV is assumed."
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
    yield "Set tolerance=1e-10 maxiterations=1000"
    yield "Solve"


def _sources(network: Network, kv: Levels) -> Iterator[str]:
    yield "! A slack bus is a source with next to no impedance."
    setpoints_pu = {unit.bus: unit.setpoint_pu for unit in network.generators}
    short_circuit_mva = _STIFFNESS * max(load_mva(network), 1.0)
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


def _generators(network: Network, kv: Levels) -> Iterator[str]:
    yield "! One element for all of a bus's generators. model=3 holds the voltage of a PV bus."
    kinds = {bus.number: bus.kind for bus in network.buses}
    limit = number(1e5 * network.base_mva)
    for unit in network.generators:
        head = (
            f"New Generator.{unit.bus} phases=3 bus1={unit.bus} kv={number(kv[unit.bus])}"
            f" kw={number(1e3 * unit.output_mw)} kvar={number(1e3 * unit.output_mvar)}"
        )
        if kinds[unit.bus] is BusKind.PQ:
            yield f"{head} {CONSTANT_POWER}"
        elif kinds[unit.bus] is BusKind.PV:
            yield (
                f"{head} model=3 vpu={number(unit.setpoint_pu)} maxkvar={limit} minkvar=-{limit}"
                " pvfactor=0.1"
            )
