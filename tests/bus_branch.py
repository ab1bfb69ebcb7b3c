"""Bus-branch cases for tests: PYPOWER as the oracle, random networks, and file writers."""

import importlib
from dataclasses import replace

import numpy as np
from hypothesis import strategies as st
from pypower.api import ppoption, runpf

from varplan.models.network import NO_LIMITS, Bus, BusKind, Generator, Network, NetworkBranch


def tables(network):
    """MATPOWER's bus, gen and branch tables."""
    bus = [
        [
            *(b.number, b.kind.value, b.load_mw, b.load_mvar, b.shunt_mw, b.shunt_mvar),
            *(1, 1, b.angle_deg, b.base_kv, 1, 1.1, 0.9),
        ]
        for b in network.buses
    ]
    gen = [
        [
            *(g.bus, g.output_mw, g.output_mvar, *reversed(g.limits_mvar), g.setpoint_pu, 100),
            *(int(g.in_service), *[0] * 13),
        ]
        for g in network.generators
    ]
    branch = [
        [
            *(b.from_bus, b.to_bus, b.r_pu, b.x_pu, b.b_pu, b.rating_mva, 0, 0),
            *(b.tap_pu, b.shift_deg, int(b.in_service), -360, 360),
        ]
        for b in network.branches
    ]
    return {"bus": bus, "gen": gen, "branch": branch}


def _solved(network):
    case = {name: np.array(rows, dtype=float) for name, rows in tables(network).items()}
    case["gen"] = case["gen"].clip(-1e6, 1e6)
    case.update(version="2", baseMVA=network.base_mva)
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9, PF_MAX_IT=30))
    assert converged
    loss_kw = 1e3 * solved["branch"][:, [13, 15]].sum()
    return (
        loss_kw,
        {str(int(row[0])): row[7] for row in solved["bus"] if row[1] != 4},
        solved["gen"],
    )


def newton(network):
    """The branch losses in kW, and each bus's voltage in pu, by PYPOWER's Newton-Raphson.

    A PV bus beyond a reactive limit becomes PQ, and goes back if its voltage passes the set one.
    PYPOWER's own ENFORCE_Q_LIMS raises an IndexError as soon as a limit is reached.
    """
    running = [(row, g) for row, g in enumerate(network.generators) if g.in_service]
    plants = {
        bus.number: [(row, g) for row, g in running if g.bus == bus.number]
        for bus in network.buses
        if bus.kind is BusKind.PV
    }
    side = {}  # by bus at a limit: 0 at the lower, 1 at the upper
    for _ in range(50):
        units = [
            replace(g, output_mvar=g.limits_mvar[side[g.bus]]) if g.bus in side else g
            for g in network.generators
        ]
        buses = [replace(b, kind=BusKind.PQ) if b.number in side else b for b in network.buses]
        loss_kw, pu, gen = _solved(replace(network, buses=buses, generators=units))
        before = dict(side)
        for bus, plant in filter(lambda item: item[1], plants.items()):
            low, high = np.sum([g.limits_mvar for _, g in plant], axis=0)
            mvar = sum(gen[row, 2] for row, _ in plant)
            if bus in side and (pu[str(bus)] > plant[-1][1].setpoint_pu) == side[bus]:
                del side[bus]
            elif bus not in side and not low - 1e-6 < mvar < high + 1e-6:
                side[bus] = int(mvar > high)
        if side == before:
            return loss_kw, pu
    raise AssertionError("the limits do not settle")


def published(name, limits=False):
    """One of the cases that come with PYPOWER."""
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    bus, gen, branch = (case[table].astype(float).tolist() for table in ("bus", "gen", "branch"))
    return Network(
        name,
        float(case["baseMVA"]),
        tuple(Bus(int(r[0]), BusKind(int(r[1])), *r[2:6], r[9], r[8]) for r in bus),
        tuple(
            Generator(
                int(r[0]), r[1], r[2], r[5], r[7] > 0, 0, (r[4], r[3]) if limits else NO_LIMITS
            )
            for r in gen
        ),
        tuple(
            NetworkBranch(int(r[0]), int(r[1]), *r[2:5], r[8], r[9], r[5], r[10] > 0)
            for r in branch
        ),
    )


def grid(side):
    """A square mesh, with a voltage-holding generator in each block of four by four buses."""
    random, buses, generators, branches = np.random.default_rng(1), [], [], []
    for number, (y, x) in enumerate(np.ndindex(side, side), 1):
        kind = BusKind.PQ
        if x % 4 == y % 4 == 1:
            kind = BusKind.PV if generators else BusKind.SLACK
            generators.append(Generator(number, 80, 0, 1.02))
        buses.append(Bus(number, kind, random.uniform(4, 6), random.uniform(1, 3), 0, 0, 138))
        before = [number - 1] * (x > 0) + [number - side] * (y > 0)
        branches += [NetworkBranch(other, number, 0.01, 0.04) for other in before]
    return Network("grid", 100.0, tuple(buses), tuple(generators), tuple(branches))


def with_bus(network, number, **changes):
    buses = (replace(bus, **changes) if bus.number == number else bus for bus in network.buses)
    return replace(network, buses=tuple(buses))


def with_branch(network, index, **changes):
    branches = list(network.branches)
    branches[index] = replace(branches[index], **changes)
    return replace(network, branches=tuple(branches))


def adding(network, *items):
    return replace(
        network,
        buses=(*network.buses, *(item for item in items if isinstance(item, Bus))),
        generators=(*network.generators, *(item for item in items if isinstance(item, Generator))),
        branches=(*network.branches, *(item for item in items if isinstance(item, NetworkBranch))),
    )


def at_level(network, level):
    return replace(
        network,
        buses=tuple(
            replace(bus, load_mw=level * bus.load_mw, load_mvar=level * bus.load_mvar)
            for bus in network.buses
        ),
        generators=tuple(
            replace(unit, output_mw=level * unit.output_mw, output_mvar=level * unit.output_mvar)
            for unit in network.generators
        ),
    )


def _steps(low, high, per_unit):
    return st.integers(round(low * per_unit), round(high * per_unit)).map(lambda n: n / per_unit)


@st.composite
def networks(draw):
    """Small connected networks that have a solution, with numbers that fit the CDF's columns."""
    numbers = draw(st.lists(st.integers(1, 9999), min_size=2, max_size=7, unique=True))
    shunt = st.sampled_from([0.0, 0.0, 12.5, -6.25])
    buses, generators = [], []
    for number in numbers:
        kind = draw(st.sampled_from([BusKind.PQ, BusKind.PV])) if buses else BusKind.SLACK
        load = draw(_steps(-5, 25, 10)), draw(_steps(-5, 10, 10))
        kv = draw(st.sampled_from([0.0, 13.8, 132.0, 138.0]))
        buses.append(Bus(number, kind, *load, draw(shunt) / 2, draw(shunt), kv))
        if kind is not BusKind.PQ or draw(st.booleans()):
            output = draw(_steps(0, 30, 10)), draw(_steps(1, 10, 10))
            generators.append(Generator(number, *output, draw(_steps(0.98, 1.04, 1000))))
    ends = [(draw(st.sampled_from(numbers[:at])), numbers[at]) for at in range(1, len(numbers))]
    ends += [order[:2] for order in draw(st.lists(st.permutations(numbers), max_size=3))]
    branches = [
        NetworkBranch(
            *pair,
            r_pu=draw(_steps(0, 0.03, 1000)),
            x_pu=draw(_steps(0.03, 0.1, 1000)),
            b_pu=draw(_steps(0, 0.05, 100)),
            tap_pu=draw(st.sampled_from([0.0, 0.0, 0.975, 1.0, 1.03])),
            rating_mva=draw(st.sampled_from([0.0, 150.0])),
        )
        for pair in ends
    ]
    return Network("random", 100.0, tuple(buses), tuple(generators), tuple(branches))


@st.composite
def damaged(draw, text):
    """The text with a few stretches cut out, repeated or overwritten."""
    junk = st.text("0123456789.-+eE \t\n;,:'\"%()[]{}=*/^~é²", max_size=6) | st.sampled_from(
        ["NaN", "Inf", "1e999", "1e-320", "end", "-999", "...", "mpc.bus", "\0"]
    )
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(text)))
        end = max(start + draw(st.integers(-20, 20) | st.integers(0, 2)), 0)
        text = text[:start] + draw(junk) + text[end:]
    return text


def electrical(network):
    buses = tuple(replace(bus, limits_pu=None) for bus in network.buses)
    return network.base_mva, buses, network.generators, network.branches


def matpower_text(network):
    lines = ["function mpc = written", "mpc.version = '2';", f"mpc.baseMVA = {network.base_mva};"]
    for name, rows in tables(network).items():
        lines += [f"mpc.{name} = [", *("\t" + "\t".join(map(str, row)) + ";" for row in rows), "];"]
    return "\n".join(lines) + "\n"


def cdf_text(network):
    units = {unit.bus: unit for unit in network.generators}
    lines = [f" 01/01/00 {'TEST':<20} {network.base_mva:<6.1f} 2000 W Written by a test"]
    lines.append(f"BUS DATA FOLLOWS {len(network.buses):>29} ITEMS")
    for bus in network.buses:
        unit = units.get(bus.number, Generator(bus.number))
        low, high = (0, 0) if unit.limits_mvar == NO_LIMITS else unit.limits_mvar
        g, b = bus.shunt_mw / network.base_mva, bus.shunt_mvar / network.base_mva
        lines.append(
            f"{bus.number:4} {bus.name:<12}  1  1 {bus.kind.value:2} {unit.setpoint_pu:6.4f}"
            f"{bus.angle_deg:7.2f}{bus.load_mw:9.2f}{bus.load_mvar:10.2f}{unit.output_mw:8.2f}"
            f"{unit.output_mvar:8.2f} {bus.base_kv:7.2f} {unit.setpoint_pu:6.4f}"
            f"{high:8.2f}{low:8.2f}{g:8.5f}{b:8.5f} {0:4}"
        )
    lines += ["-999", f"BRANCH DATA FOLLOWS {len(network.branches):>26} ITEMS"]
    lines += [
        f"{branch.from_bus:4} {branch.to_bus:4}  1 1  1 {int(bool(branch.tap_pu))}"
        f"{branch.r_pu:10.6f}{branch.x_pu:11.6f}{branch.b_pu:10.5f}{branch.rating_mva:5.0f}"
        f"     0     0    0 0  {branch.tap_pu:6.4f} {branch.shift_deg:7.2f}"
        " 0.0000 0.0000 .00000  0.0000 0.0000"
        for branch in network.branches
    ]
    return "\n".join([*lines, "-999", "END OF DATA", ""])
