"""What an engine process can be asked to do."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

from varplan.core.engine.opendss import harmonics, simulation
from varplan.core.engine.opendss.extraction import extract_circuit, islanded_nodes
from varplan.core.engine.opendss.session import Session
from varplan.core.engine.opendss.snapshot import SnapshotSolver
from varplan.models.bounds import MAX_NODES
from varplan.models.circuit import Circuit, MonitoredQuantities
from varplan.models.errors import InputError
from varplan.models.solves import (
    Deck,
    DivergedError,
    OperatingPoint,
    PowerFlowCase,
    PowerFlowResult,
    RecordedChannels,
    Scan,
    TimeSeriesResult,
)


class Engine:
    """Two circuits: the search's bench, and one that is loaded afresh for each deck."""

    def __init__(self, scratch: Path, tick: Callable[[int], None]) -> None:
        self._scratch, self._tick = scratch, tick
        self._fresh = Session(scratch / "fresh")

    @cached_property
    def _solver_session(self) -> Session:
        return Session(self._scratch / "bench")

    def extract_circuit(self, deck: Deck, tolerance: float, max_iterations: int) -> Circuit:
        self._fresh.load(deck)
        solution = self._fresh.dss.Solution
        solution.Convergence(min(solution.Convergence(), tolerance))
        solution.MaxIterations(max(solution.MaxIterations(), max_iterations))
        self._fresh.dss.Text.Command("MakeBusList")
        if (nodes := self._fresh.dss.Circuit.NumNodes()) > MAX_NODES:
            raise InputError(
                f"The model has {nodes:,} nodes, and the limit is {MAX_NODES:,}."
                " Plan one feeder at a time, with `varplan fleet`."
            )
        if self._fresh.solve() == "diverged":
            raise DivergedError(0, self._fresh.last_error)
        return extract_circuit(self._fresh)

    def islanded_nodes(self, deck: Deck) -> list[str]:
        self._fresh.load(deck)
        return islanded_nodes(self._fresh)

    def simulate(
        self,
        deck: Deck,
        circuit: Circuit,
        monitored: MonitoredQuantities,
        hours: Sequence[float] | None,
        channels: RecordedChannels,
    ) -> TimeSeriesResult:
        self._fresh.load(deck)
        return simulation.simulate(self._fresh, circuit, monitored, hours, channels, self._tick)

    def sweep(
        self,
        deck: Deck,
        hours: Sequence[float | None],
        scales: Sequence[float],
        scale_generation: bool,
    ) -> list[tuple[float, tuple[str, ...]]]:
        self._fresh.load(deck)
        return simulation.sweep(self._fresh, hours, scales, scale_generation)

    def scan(
        self, deck: Deck, hour: float | None, banks: Sequence[str], orders: Sequence[float]
    ) -> Scan | None:
        self._fresh.load(deck)
        return harmonics.scan(self._fresh, hour, banks, orders)

    def open_solver(
        self,
        deck: Deck,
        circuit: Circuit,
        monitored: MonitoredQuantities,
        capacitors: Sequence[str],
        max_control_iterations: int,
    ) -> None:
        self._solver = SnapshotSolver(
            self._solver_session, deck, circuit, monitored, capacitors, max_control_iterations
        )

    def run(self, flow_cases: Sequence[PowerFlowCase]) -> list[PowerFlowResult] | str:
        return self._solver.run(flow_cases)

    def operating_points(self, flow_cases: Sequence[PowerFlowCase]) -> list[OperatingPoint] | str:
        return self._solver.operating_points(flow_cases)
