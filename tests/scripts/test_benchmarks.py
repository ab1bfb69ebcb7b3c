"""The baselines are right and competent, so that beating them means something."""

import math
import sys
from itertools import combinations, product

import pytest

from benchmarks import table
from benchmarks.baselines import Tally, greedy, plain_ga
from benchmarks.commands import Cost, cost_of
from benchmarks.over_time import after_search_seconds
from benchmarks.plain_circuit import SIZES_KVAR, PlainCircuit
from benchmarks.profiling import shares
from benchmarks.searches import median_tally
from benchmarks.setting import CKT5, DATA, IEEE123, BenchmarkRow, best_known
from generated_feeder import write_feeder
from support import needs_data, plain_opendss


@pytest.fixture
def master(tmp_path):
    return write_feeder(tmp_path, 50, seed=2)


def plans(buses, banks):
    for places in combinations(range(buses), banks):
        for sizes in product(SIZES_KVAR, repeat=banks):
            yield frozenset(zip(places, sizes, strict=True))


def test_switching_gives_what_a_fresh_circuit_gives(master):
    circuit = PlainCircuit(master)
    circuit.loss_kw(frozenset({(1, 1200), (4, 900)}))
    loss_kw = circuit.loss_kw(frozenset({(4, 450), (6, 600)}))
    dss = plain_opendss(master)
    for place, kvar in ((4, 450), (6, 600)):
        dss(f"New Capacitor.c{place} bus1={circuit.buses[place]} kv=12.47 kvar={kvar}")
    dss("Set tolerance=1e-8\nSolve")
    assert loss_kw == pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-5)
    assert loss_kw < 0.95 * circuit.base_kw


@needs_data
@pytest.mark.parametrize(("case", "controls"), [(IEEE123, "frozen"), (CKT5, "live")])
def test_the_plain_circuit_gives_the_reference_losses(case, controls):
    known, circuit = best_known(case, controls), PlainCircuit(DATA / case, controls == "frozen")
    plan = frozenset((circuit.buses.index(bus), kvar) for bus, kvar in known["banks"].items())
    assert circuit.base_kw == pytest.approx(known["base_loss_kw"], abs=2e-3)
    assert circuit.loss_kw(plan) == pytest.approx(known["loss_kw"], abs=2e-3)


@needs_data
def test_live_regulators_are_put_back():
    circuit = PlainCircuit(DATA / IEEE123)
    circuit.loss_kw(frozenset({(20, 1200), (40, 1200), (60, 1200)}))
    assert circuit.loss_kw(frozenset()) == pytest.approx(circuit.base_kw, abs=1e-3)


def test_the_ga_finds_the_enumerated_optimum_and_solves_no_plan_twice(master):
    circuit, asked = PlainCircuit(master), []
    every = list(plans(len(circuit.buses), 2))
    tally = Tally(
        lambda plan: asked.append(plan) or circuit.loss_kw(plan),
        goal_kw=min(map(circuit.loss_kw, every)) + 1e-3,
    )
    plain_ga(tally, len(circuit.buses), banks=2, seed=1)
    assert tally.reached
    assert len(set(asked)) == len(asked) == tally.solves < len(every) / 2


@pytest.mark.parametrize(("max_solves", "solves"), [(10, 10), (math.inf, 13)])
def test_the_ga_ends_at_its_cut_off_or_when_plans_run_out(max_solves, solves):
    tally = Tally(len, max_solves=max_solves)
    plain_ga(tally, buses=2, banks=1, seed=1)
    assert (tally.solves, tally.reached) == (solves, False)


def test_greedy_adds_the_best_bank_each_time(master):
    circuit = PlainCircuit(master)
    buses, singles = len(circuit.buses), list(plans(len(circuit.buses), 1))
    first = min(singles, key=circuit.loss_kw)
    pairs = [first | one for one in singles if dict(one).keys() != dict(first).keys()]
    assert greedy(Tally(circuit.loss_kw), buses, banks=2) == min(pairs, key=circuit.loss_kw)


def test_a_seed_that_was_cut_off_ranks_last():
    quick, slow = (Tally(len, goal_kw=1, best_kw=0, seconds=seconds) for seconds in (1, 9))
    cut_off = Tally(len, goal_kw=1, best_kw=2, seconds=5)
    assert median_tally([cut_off, slow, quick], seeds=3) is slow


def test_memory_counts_child_processes():
    child = "import time; held = b'x' * 200_000_000; time.sleep(2)"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    assert 0.2 < cost_of(sys.executable, "-c", parent).peak_gb < 0.3


def test_what_follows_the_search_is_told_by_the_stages():
    said = (
        "Loading...",
        "Searching...",
        "A note.",
        "Verifying...",
        "Searching, round 2...",
        "End...",
    )
    cost = Cost(100, 0, 0, tuple(zip((1, 10, 20, 40, 45, 80), said, strict=True)))
    assert after_search_seconds(cost) == 25
    with pytest.raises(RuntimeError, match="no stage"):
        after_search_seconds(cost._replace(lines=()))


def test_a_sample_counts_once_under_its_outermost_kind():
    serve = "process 7;Engine.run (engine/service.py:30)"
    stacks = [
        f"{serve};solve (engine/session.py:9);Solve (opendssdirect/Solution.py:5) 3",
        f"{serve};ISolution.SolveSnap (opendssdirect/Solution.py:5) 5",
        f"{serve};Session.load (engine/session.py:9);Solve (opendssdirect/Solution.py:5) 5",
        f"{serve};\n\x1c (torn:0);volts (engine/session.py:9) 4",
        f"{serve};_find_and_load (<frozen importlib._bootstrap>:1) 2",
        "process 6;main (cli/main.py:3) 1",
    ]
    assert shares("\n".join(stacks)) == {
        "OpenDSS solving": 0.4,
        "OpenDSS loading": 0.25,
        "reading and setting the circuit": 0.2,
        "imports": 0.1,
        "the rest": 0.05,
    }
    with pytest.raises(RuntimeError, match="No sample shows a solve"):
        shares("\n".join(stacks[2:]))


@pytest.mark.parametrize(("met", "exit_code"), [(True, 0), (None, 0), (False, 1)])
def test_a_miss_gives_exit_code_1(met, exit_code, monkeypatch, capsys):
    monkeypatch.setitem(
        table.BENCHMARKS, "fleet", lambda _: iter([BenchmarkRow("a", "b", "c", met)])
    )
    assert table.main(["fleet"]) == exit_code
    assert "| a | b | c |" in capsys.readouterr().out
