"""The trial that chooses the plain GA's settings. It counts solves, so any machine agrees."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from statistics import median

from benchmarks.baselines import TUNED, GaSettings, Tally, plain_ga
from benchmarks.plain_circuit import PlainCircuit
from benchmarks.setting import (
    CKT5,
    DATA,
    IEEE123,
    BenchmarkOptions,
    BenchmarkRow,
    best_known,
    loss_at_share_kw,
)

GRID = [
    GaSettings(*values)
    for values in product((20, 60), (2, 4), (0.5, 0.9), ("uniform", "polynomial"))
]
_MAX_SOLVES = 3000


def _ranked(
    case: str, controls: str, grid: Sequence[GaSettings], seeds: range
) -> list[tuple[float, GaSettings]]:
    """By the median of the solves that reach 99.5% of the best known saving."""
    circuit = PlainCircuit(DATA / case, frozen=controls == "frozen")
    goal_kw = loss_at_share_kw(best_known(case, controls), 0.995)
    solve = cache(circuit.loss_kw)

    def solves(settings: GaSettings, seed: int) -> int:
        tally = Tally(solve, goal_kw, _MAX_SOLVES)
        plain_ga(tally, len(circuit.buses), 4, seed, settings)
        return tally.solves if tally.reached else _MAX_SOLVES

    return sorted((median(solves(settings, seed) for seed in seeds), settings) for settings in grid)


def tuning(setting: BenchmarkOptions) -> Iterator[BenchmarkRow]:
    """Choose the plain GA's settings: a grid on IEEE 123, then its best four on ckt5."""
    # The timed runs use seeds from 1, so that the GA is not tuned to them.
    seeds = range(101, 102 if setting.quick else 106)
    heats = _ranked(IEEE123, "frozen", GRID[:1] if setting.quick else GRID, seeds)
    for solves, settings in heats:
        yield BenchmarkRow(f"Frozen IEEE 123, {settings}", "", f"{solves:,.0f} solves", None)
    if setting.quick:
        return
    final = _ranked(CKT5, "live", [settings for _, settings in heats[:4]], seeds)
    for solves, settings in final:
        yield BenchmarkRow(f"ckt5, {settings}", "", f"{solves:,.0f} solves", None)
    yield BenchmarkRow("The GA that is timed", "the winner", str(TUNED), final[0][1] == TUNED)
