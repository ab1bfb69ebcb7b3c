"""Answer each kind of request, inside the engine process."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, singledispatch
from pathlib import Path

from varplan.core.engine import requests
from varplan.core.engine.allocation import AllocatedLoads, AllocateLoads
from varplan.core.engine.opendss import allocation, distortion, harmonics, simulation, sweep
from varplan.core.engine.opendss.bank_controls import overrunning_clocks
from varplan.core.engine.opendss.extraction import extract_circuit, islanded_nodes
from varplan.core.engine.opendss.first_solve import FirstSolve
from varplan.core.engine.opendss.load_scaler import grow
from varplan.core.engine.opendss.session import Session
from varplan.core.engine.opendss.snapshot import SnapshotSolver
from varplan.core.engine.requests import Precision
from varplan.models.circuit import Circuit
from varplan.models.solves import (
    Deck,
    Distortion,
    DivergedError,
    OperatingPoint,
    PowerFlowResult,
    Scan,
    SolveFailure,
    TimeSeriesResult,
)


class Engine:
    """Two circuits: the search's, which stays loaded, and one that is loaded for each deck."""

    solver: SnapshotSolver

    def __init__(self, scratch: Path, tick: Callable[[int], None]) -> None:
        self._scratch, self.tick = scratch, tick
        self._fresh = Session(scratch / "fresh")
        self._first_solve = FirstSolve(self._fresh)

    @cached_property
    def solver_session(self) -> Session:
        return Session(self._scratch / "solver")

    def loaded(self, deck: Deck, precision: Precision = Precision.EXACT) -> Session:
        steers = precision in (Precision.STEERING, Precision.WHAT_IF)
        (self._first_solve if steers else self._fresh).load(deck)
        grow(self._fresh, deck)
        return self._fresh


@singledispatch
def respond(request: object, engine: Engine) -> object:
    raise TypeError(f"No function answers a {type(request).__name__}.")


@respond.register
def _extract(request: requests.ExtractCircuit, engine: Engine) -> Circuit:
    return extract_circuit(engine.loaded(request.deck), request)


@respond.register
def _islands(request: requests.FindIslandedNodes, engine: Engine) -> list[str]:
    return islanded_nodes(engine.loaded(request.deck))


@respond.register
def _clocks(request: requests.FindOverrunningClocks, engine: Engine) -> dict[str, str]:
    return overrunning_clocks(engine.loaded(request.deck).dss)


@respond.register
def _simulate(request: requests.Simulate, engine: Engine) -> TimeSeriesResult:
    if request.precision is not Precision.EXACT:
        try:
            session = engine.loaded(request.deck, request.precision)
            return simulation.simulate(session, request, engine.tick)
        except DivergedError:  # a matrix that is updated in place can lose its conditioning
            request = replace(request, precision=Precision.EXACT)
    return simulation.simulate(engine.loaded(request.deck), request, engine.tick)


@respond.register
def _sweep(request: requests.SweepLoad, engine: Engine) -> list[tuple[float, tuple[str, ...]]]:
    return sweep.sweep(engine.loaded(request.deck, request.precision), request)


@respond.register
def _scan(request: requests.ScanHarmonics, engine: Engine) -> Scan | None:
    return harmonics.scan(engine.loaded(request.deck, request.precision), request)


@respond.register
def _distortion(request: requests.SolveHarmonics, engine: Engine) -> Distortion | None:
    return distortion.solve_harmonics(engine.loaded(request.deck, request.precision), request)


@respond.register
def _open(request: requests.OpenSolver, engine: Engine) -> None:
    engine.solver = SnapshotSolver(engine.solver_session, request)


@respond.register
def _solve(request: requests.SolveCases, engine: Engine) -> list[PowerFlowResult] | SolveFailure:
    return engine.solver.run(request.cases)


@respond.register
def _linearize(request: requests.Linearize, engine: Engine) -> list[OperatingPoint] | SolveFailure:
    return engine.solver.operating_points(request.cases)


@respond.register
def _allocate(request: AllocateLoads, engine: Engine) -> AllocatedLoads:
    return allocation.allocate(engine.loaded(request.deck), request, engine.tick)
