"""Seeded small feeders with banks, regulators and PV, on which the search's quality is measured."""

import math
from random import Random

from generated_feeder import CONDUCTORS, DAILY_SHAPES

_SHIFT = "10 10 10 10 10 12 70 100 100 100 100 85 100 100 100 90 40 12 10 10 10 10 10 10"
_SUN = [max(math.sin(math.pi * (hour - 5.5) / 14), 0) for hour in range(1, 25)]


def _shape(name: str, percents: str) -> str:
    values = " ".join(f"{int(word) / 100:g}" for word in percents.split())
    return f"New Loadshape.{name} npts=24 interval=1 mult=[{values}]"


def _regulator(draw: Random, bus: int, parent: str) -> list[str]:
    vreg, band, r = (
        draw.choice((120, 122, 123, 124)),
        draw.choice((2, 2, 3)),
        draw.choice((0, 0, 2)),
    )
    return [
        f"New Transformer.reg{bus} phases=3 windings=2 buses=[{parent} r{bus}] kvs=[12.47 12.47]"
        " kvas=[10000 10000] xhl=0.1 %loadloss=0.01",
        f"New RegControl.reg{bus} transformer=reg{bus} winding=2 vreg={vreg} band={band}"
        f" ptratio=60 ctprim=300 r={r} x={r} delay={30 + 15 * (bus > 1)}",
    ]


def _bank(draw: Random, bus: int) -> list[str]:
    kvar = draw.choice((300, 450, 600, 900))
    control = draw.choice(
        (
            "",
            f"type=kvar onsetting={0.7 * kvar:g} offsetting={-0.7 * kvar:g}",
            f"type=kvar onsetting={6 * kvar} offsetting={4 * kvar}",
            "type=voltage ptratio=60 onsetting=119 offsetting=125",
        )
    )
    lines = [f"New Capacitor.c{bus} bus1=b{bus} kv=12.47 kvar={kvar}"]
    return lines + [f"New CapControl.c{bus} capacitor=c{bus} element=Line.l{bus} {control}"] * bool(
        control
    )


def small_feeder(seed: int) -> str:
    """A script of 6 to 20 buses and 2 to 5 MW, with daily shapes."""
    draw = Random(seed)
    count, total_kw = draw.randint(6, 20), draw.uniform(2000, 5000)
    lines = [
        f"New Circuit.small{seed} basekv=12.47 pu={draw.choice((1.01, 1.02, 1.03, 1.04))} bus1=b0"
        f" mvasc3={draw.choice((120, 200, 400))} mvasc1=150",
        *(_shape(name, values) for name, values in (DAILY_SHAPES | {"shift": _SHIFT}).items()),
        f"New Loadshape.sun npts=24 interval=1 mult=[{' '.join(f'{v:.3f}' for v in _SUN)}]",
    ]
    regulated = set(draw.sample([1, count // 2], draw.choice((0, 1, 1, 2))))
    shares = [draw.random() ** 2 + 0.05 for _ in range(count)]
    trunk_km = draw.uniform(6, 14) * (1 + 0.4 * len(regulated))
    for bus, share in enumerate(shares, 1):
        parent = f"b{bus - 1 if draw.random() < 0.7 or bus < 3 else draw.randrange(1, bus)}"
        if bus in regulated:
            lines, parent = lines + _regulator(draw, bus, parent), f"r{bus}"
        wire = CONDUCTORS[3 if bus <= count / 3 else draw.choice((1, 2, 2))]
        r, x = wire.r_ohm_per_km, wire.x_ohm_per_km
        kw, shape = total_kw * share / sum(shares), draw.choice((*DAILY_SHAPES, "home", "shift"))
        place = f"bus1=b{bus} kv=12.47"
        if kw < 150 and draw.random() < 0.5:
            place = f"bus1=b{bus}.{draw.randint(1, 3)} phases=1 kv=7.2"
        lines += [
            f"New Line.l{bus} bus1={parent} bus2=b{bus} r1={r} x1={x} r0={r + 0.25:g}"
            f" x0={3 * x:.3g} c1=9 c0=4 units=km"
            f" length={trunk_km / count * draw.uniform(0.5, 1.9):.3f} normamps={wire.amps}",
            f"New Load.d{bus} {place} kw={kw:.0f} pf={draw.uniform(0.82, 0.95):.2f} daily={shape}"
            f" model={draw.choice((1, 1, 2, 5))} vminpu=0.8 vmaxpu=1.2",
        ]
    for bus in draw.sample(range(2, count + 1), draw.choice((0, 1, 1, 2))):
        lines += _bank(draw, bus)
    if draw.random() < 0.4:
        kw = round(total_kw * draw.uniform(0.15, 0.5))
        lines.append(
            f"New PVSystem.pv bus1=b{draw.randint(count // 2, count)} kv=12.47 kva={kw} pmpp={kw}"
            " irradiance=1 daily=sun %cutin=0 %cutout=0"
        )
    return "\n".join([*lines, "Set voltagebases=[12.47]", "Calcvoltagebases", ""])
