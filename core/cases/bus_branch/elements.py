"""The OpenDSS elements that stand for a network's branches, loads and shunts."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping

from varplan.models.network import Network, NetworkBranch

Levels = Mapping[int, float]
"""The kV of each bus."""

# Outside this band the engine turns constant power into constant impedance.
CONSTANT_POWER = "model=1 vminpu=0.3 vmaxpu=2"
# The engine replaces a transformer reactance of zero with its default of 7%.
_LEAST_REACTANCE_PU = 1e-12


def number(value: float) -> str:
    return f"{value + 0.0:.12g}"


def plain(text: str) -> str:
    """A user's words, made safe for a comment: one short line of ASCII, with no block comment."""
    return " ".join(re.sub(r"[^A-Za-z0-9 .,:()_/-]", " ", text).split())[:100]


def _named_branches(network: Network) -> Iterator[tuple[str, NetworkBranch]]:
    seen: Counter[str] = Counter()
    for branch in network.branches:
        name = f"{branch.from_bus}_{branch.to_bus}"
        seen[name] += 1
        yield (name if seen[name] == 1 else f"{name}_{seen[name]}"), branch


def _is_transformer(branch: NetworkBranch, kv: Levels) -> bool:
    return bool(branch.tap_pu) or kv[branch.from_bus] != kv[branch.to_bus]


def lines(network: Network, kv: Levels) -> Iterator[str]:
    yield "! Ohms and microsiemens for the whole line. normamps=0 means that it has no rating."
    yield "! The case is balanced, so the zero sequence repeats the positive one."
    for name, branch in _named_branches(network):
        if _is_transformer(branch, kv):
            continue
        base_ohm = kv[branch.from_bus] ** 2 / network.base_mva
        r, x = number(branch.r_pu * base_ohm), number(branch.x_pu * base_ohm)
        b = number(1e6 * branch.b_pu / base_ohm)
        amps = number(1e3 * branch.rating_mva / (math.sqrt(3) * kv[branch.from_bus]))
        yield (
            f"New Line.{name} phases=3 bus1={branch.from_bus} bus2={branch.to_bus} length=1"
            f" r1={r} x1={x} b1={b} r0={r} x0={x} b0={b} normamps={amps} emergamps={amps}"
        )


def transformers(network: Network, kv: Levels) -> Iterator[str]:
    yield "! Branches with a tap, or between two voltage levels. Taps are fixed, on winding 1."
    yield "! kVA is the case's base, not a rating. normhkva=0 means that there is no rating."
    kva = number(1e3 * network.base_mva)
    for name, branch in _named_branches(network):
        if not _is_transformer(branch, kv):
            continue
        r, x = number(50 * branch.r_pu), number(100 * (branch.x_pu or _LEAST_REACTANCE_PU))
        rating = number(1e3 * branch.rating_mva)
        yield (
            f"New Transformer.{name} phases=3 windings=2 buses=[{branch.from_bus} {branch.to_bus}]"
            f" kvs=[{number(kv[branch.from_bus])} {number(kv[branch.to_bus])}] kvas=[{kva} {kva}]"
            f" taps=[{number(branch.ratio)} 1] %rs=[{r} {r}] xhl={x} ppm=0"
            f" normhkva={rating} emerghkva={rating}"
        )
        if branch.b_pu:
            # A reactor, so that charging is not mistaken for a bank that can be switched.
            mvar = branch.b_pu * network.base_mva / 2
            for end, share in ((branch.from_bus, branch.ratio**-2), (branch.to_bus, 1.0)):
                yield _impedance(f"charging_{name}_at_{end}", end, x=-(kv[end] ** 2) / mvar / share)


def loads(network: Network, kv: Levels) -> Iterator[str]:
    yield "! Constant power: the wide voltage band keeps the engine from making them impedances."
    for bus in network.buses:
        if bus.load_mw or bus.load_mvar:
            yield (
                f"New Load.{bus.number} phases=3 bus1={bus.number} kv={number(kv[bus.number])}"
                f" kw={number(1e3 * bus.load_mw)} kvar={number(1e3 * bus.load_mvar)}"
                f" {CONSTANT_POWER} vlowpu=0.2" + (f"  ! {plain(bus.name)}" if bus.name else "")
            )


def shunts(network: Network, kv: Levels) -> Iterator[str]:
    yield "! Constant impedances. The engine leaves them out of the circuit's losses."
    for bus in network.buses:
        at, level = bus.number, kv[bus.number]
        if bus.shunt_mvar:
            kind = "Capacitor" if bus.shunt_mvar > 0 else "Reactor"
            yield (
                f"New {kind}.shunt_{at} phases=3 bus1={at} kv={number(level)}"
                f" kvar={number(1e3 * abs(bus.shunt_mvar))} normamps=0 emergamps=0"
            )
        if bus.shunt_mw:
            yield _impedance(f"conductance_{at}", at, r=level**2 / bus.shunt_mw)


def _impedance(name: str, bus: int, r: float = 0.0, x: float = 0.0) -> str:
    return (
        f"New Reactor.{name} phases=3 bus1={bus} r={number(r)} x={number(x)} normamps=0 emergamps=0"
    )
