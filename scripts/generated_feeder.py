"""Generate an unbalanced radial OpenDSS feeder of a given size. A seed always gives the same one.

    python scripts/generated_feeder.py FOLDER --buses 3000 --seed 1

A three-phase trunk and its branches feed one-phase laterals, service transformers and service
drops, in about the proportions of a utility's model. Conductors and transformers are sized to
their load, and the lines are then stretched until the primary drops about 5% at peak.
"""

import argparse
import math
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Literal, NamedTuple

FEWEST_BUSES = 30


class Conductor(NamedTuple):
    name: str
    amps: float
    r_ohm_per_km: float
    x_ohm_per_km: float


CONDUCTORS = (
    Conductor("acsr_2", 180, 1.05, 0.52),
    Conductor("acsr_1_0", 230, 0.70, 0.50),
    Conductor("acsr_4_0", 340, 0.37, 0.47),
    Conductor("acsr_336", 530, 0.19, 0.39),
    Conductor("acsr_795", 900, 0.08, 0.36),
)
TRANSFORMER_KVA = (10, 15, 25, 37.5, 50, 75, 100, 167, 250, 333, 500, 750, 1000, 1500, 2500, 5000)
DAILY_SHAPES = {
    "home": "45 41 39 38 39 45 58 66 62 58 57 58 59 60 63 70 82 94 100 97 90 79 65 53",
    "business": "35 34 33 33 35 42 58 78 92 97 99 100 98 100 99 96 90 78 64 54 47 42 39 36",
}


@dataclass
class Bus:
    """A bus, with the element that feeds it."""

    name: str
    fed_by: Literal["source", "line", "transformer", "service"]
    parent: "Bus | None"
    phase: int
    """Zero for all three."""
    length_km: float = 0.0
    heading: float = 0.0
    load_kva: complex = 0j
    carried_kva: list[complex] = field(default_factory=lambda: [0j, 0j, 0j])
    """By phase: its own load and all beyond it."""

    @property
    def nodes(self) -> str:
        return f".{self.phase}" if self.phase else ".1.2.3"

    @property
    def phases(self) -> int:
        return 1 if self.phase else 3

    def amps(self, line_kv: float) -> float:
        return max(map(abs, self.carried_kva)) * math.sqrt(3) / line_kv

    def conductor(self, line_kv: float) -> Conductor:
        return next((c for c in CONDUCTORS if self.amps(line_kv) < 0.6 * c.amps), CONDUCTORS[-1])


def _grow(count: int, random: Random) -> list[Bus]:
    """The tree, with every parent before its children."""
    head = Bus("head", "source", None, 0)
    buses = [head]

    def chain(start: Bus, phase: int, spans: int) -> list[Bus]:
        heading = start.heading + random.choice((-1, 1)) * random.uniform(0.8, 1.8)
        for _ in range(spans):
            heading += random.gauss(0, 0.12)
            name = f"{'l' if phase else 'm'}{len(buses)}"
            start = Bus(name, "line", start, phase, random.uniform(0.4, 1.6), heading)
            buses.append(start)
        return buses[-spans:]

    main_count, primary_count = max(6, round(0.12 * count)), round(0.34 * count)
    mains = chain(head, 0, min(main_count, round(2 * math.sqrt(main_count))))
    trunk_spans = len(mains)
    while len(mains) < main_count:
        spans = min(random.randint(2, trunk_spans // 2 + 1), main_count - len(mains))
        mains += chain(random.choice(mains), 0, spans)
    laterals: list[Bus] = []
    spans_on = dict.fromkeys((1, 2, 3), 0)
    while len(buses) < primary_count:
        phase = min(spans_on, key=spans_on.__getitem__)
        spans = min(random.randint(1, min(8, count // 30)), primary_count - len(buses))
        spans_on[phase] += spans
        laterals += chain(random.choice(mains), phase, spans)

    poles = {phase: [bus for bus in laterals if bus.phase == phase] for phase in spans_on}
    homes_on = dict.fromkeys(poles, 0)
    while len(buses) < count:
        business = random.random() < 0.08 or count - len(buses) == 1
        # A utility connects new homes to the lightest phase.
        pole = random.choice(mains if business else poles[min(homes_on, key=homes_on.__getitem__)])
        secondary = Bus(f"x{len(buses)}", "transformer", pole, pole.phase)
        buses.append(secondary)
        if business:
            secondary.load_kva = _load(12 * random.uniform(0.4, 2), random.uniform(0.78, 0.88))
            continue
        for _ in range(min(random.randint(1, 4), count - len(buses))):
            home = Bus(f"c{len(buses)}", "service", secondary, pole.phase)
            home.load_kva = _load(random.uniform(0.5, 1.5), random.uniform(0.86, 0.94))
            home.length_km = random.uniform(0.01, 0.04)
            buses.append(home)
            homes_on[pole.phase] += 1
    return buses


def _load(kw: float, power_factor: float) -> complex:
    return complex(kw, kw * math.tan(math.acos(power_factor)))


def _spread_load(buses: list[Bus], total_kw: float) -> None:
    scale = total_kw / sum(bus.load_kva.real for bus in buses)
    for bus in reversed(buses[1:]):
        bus.load_kva *= scale
        for phase in range(3):
            if bus.phase in (0, phase + 1):
                bus.carried_kva[phase] += bus.load_kva / bus.phases
            bus.parent.carried_kva[phase] += bus.carried_kva[phase]


def _stretch(buses: list[Bus], line_kv: float, drop_pu: float) -> None:
    """Scale the primary's lengths so that its worst phase drops this much, to first order."""
    lines = [bus for bus in buses if bus.fed_by == "line"]
    drops = {"head": [0.0, 0.0, 0.0]}
    turn = complex(-0.5, math.sqrt(3) / 2)
    for bus in lines:
        own, mutual = _impedances(bus.conductor(line_kv))
        currents = [kva.conjugate() / turn**phase for phase, kva in enumerate(bus.carried_kva)]
        volts = [(own - mutual) * current + mutual * sum(currents) for current in currents]
        drops[bus.name] = [
            before + (volts[phase] * turn**phase).real * bus.length_km * 3e-3 / line_kv**2
            for phase, before in enumerate(drops[bus.parent.name])
        ]
    scale = drop_pu / max(map(max, drops.values()))
    for bus in lines:
        bus.length_km *= scale


def _impedances(conductor: Conductor) -> tuple[complex, complex]:
    """Self and mutual, in ohms per km, with the return through neutral and earth."""
    mutual = complex(0.1, 0.28)
    return complex(conductor.r_ohm_per_km, conductor.x_ohm_per_km) + mutual, mutual


def _line_codes() -> list[str]:
    codes = []
    for conductor in CONDUCTORS:
        own, mutual = _impedances(conductor)
        for phases, z1, z0 in ((1, own, own), (3, own - mutual, own + 2 * mutual)):
            codes.append(
                f"New Linecode.{conductor.name}_{phases} nphases={phases} units=km"
                f" r1={z1.real:.4g} x1={z1.imag:.4g} r0={z0.real:.4g} x0={z0.imag:.4g}"
                f" c1=9 c0=5 normamps={conductor.amps}"
            )
    return codes


def _elements(bus: Bus, line_kv: float) -> list[str]:
    name, ends = bus.name, (bus.parent.name + bus.nodes, bus.name + bus.nodes)
    kva = abs(sum(bus.carried_kva))
    high_kv, low_kv = (line_kv / math.sqrt(3), 0.24) if bus.phase else (line_kv, 0.48)
    if bus.fed_by == "transformer":
        rating = next((size for size in TRANSFORMER_KVA if kva < 0.9 * size), round(1.2 * kva))
        feed = (
            f"New Transformer.{name} phases={bus.phases} buses=[{ends[0]} {ends[1]}]"
            f" kvs=[{high_kv:.5g} {low_kv}] kvas=[{rating} {rating}] xhl=2 %loadloss=1.1"
            " %noloadloss=0.2 %imag=0.5"
        )
    else:
        # On a small feeder one load stands for a street, so its drop is several in parallel.
        runs = math.ceil(kva / 12) or 1
        r_ohm, x_ohm = 1.1 / runs, 0.2 / runs
        wire = (
            f"linecode={bus.conductor(line_kv).name}_{bus.phases}"
            if bus.fed_by == "line"
            else f"rmatrix=[{r_ohm:.4g}] xmatrix=[{x_ohm:.4g}] cmatrix=[0] normamps={150 * runs}"
        )
        feed = (
            f"New Line.{name} phases={bus.phases} bus1={ends[0]} bus2={ends[1]} {wire}"
            f" length={bus.length_km:.4g} units=km"
        )
    if not bus.load_kva:
        return [feed]
    load = (
        f"New Load.{name} phases={bus.phases} bus1={ends[1]} kv={low_kv} kw={bus.load_kva.real:.4g}"
        f" kvar={bus.load_kva.imag:.4g} vminpu=0.85 vmaxpu=1.1"
        f" daily={'home' if bus.phase else 'business'}"
    )
    return [feed, load]


def _coordinates(buses: list[Bus]) -> list[str]:
    metres = {"head": 0j}
    for bus in buses[1:]:
        direction = complex(math.cos(bus.heading), math.sin(bus.heading))
        metres[bus.name] = metres[bus.parent.name] + 1e3 * bus.length_km * direction
    return [f"{name},{place.real:.1f},{place.imag:.1f}" for name, place in metres.items()]


def write_feeder(folder: Path, buses: int, seed: int = 1) -> Path:
    """Write a feeder of exactly this many buses, and return its master file."""
    if buses < FEWEST_BUSES:
        raise ValueError(f"A feeder of {buses} buses is too small. Ask for {FEWEST_BUSES} or more.")
    random = Random(seed)
    tree = _grow(buses, random)
    total_kw = min(max(2.5 * buses, 4_000), 28_000) * random.uniform(0.8, 1.2)
    line_kv = 12.47 if total_kw < 10_000 else 24.9 if total_kw < 20_000 else 34.5
    _spread_load(tree, total_kw)
    _stretch(tree, line_kv, drop_pu=random.uniform(0.04, 0.055))
    script = [
        f"! A generated feeder of {buses} buses, from seed {seed}",
        "Clear",
        "Set DefaultBaseFrequency=60",
        f"New Circuit.generated_{seed} bus1=head basekv={line_kv} pu=1.04"
        f" mvasc3={total_kw / 10:.0f} mvasc1={total_kw / 10:.0f}",
        *(
            f"New Loadshape.{name} npts=24 interval=1"
            f" mult=[{' '.join(str(int(pct) / 100) for pct in shape.split())}]"
            for name, shape in DAILY_SHAPES.items()
        ),
        *_line_codes(),
        *(element for bus in tree[1:] for element in _elements(bus, line_kv)),
        f"Set voltagebases=[{line_kv} 0.48 0.4157]",
        "CalcVoltageBases",
        "Buscoords coordinates.csv",
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in (("master.dss", script), ("coordinates.csv", _coordinates(tree))):
        (folder / name).write_text("\n".join(lines) + "\n", encoding="ascii")
    return folder / "master.dss"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--buses", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if (given.folder / "master.dss").exists():
        parser.error(f"{given.folder} already holds a master.dss. Choose another folder.")
    try:
        print(write_feeder(given.folder, given.buses, given.seed))
    except (ValueError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
