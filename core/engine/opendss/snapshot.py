"""The search's circuit: loaded once, with an idle capacitor at every candidate site."""

from collections.abc import Sequence

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.extraction import REMEMBERING
from varplan.core.engine.opendss.limit_cycle import solve_past_limit_cycle
from varplan.core.engine.opendss.load_scaler import LoadScaler, grow
from varplan.core.engine.opendss.measurements import Measurements
from varplan.core.engine.opendss.session import WHOLE_MATRIX, Session, each
from varplan.core.engine.requests import OpenSolver
from varplan.models.circuit import Complexes
from varplan.models.solves import (
    ControlState,
    OperatingPoint,
    Period,
    PowerFlowCase,
    PowerFlowResult,
    SolveFailure,
)

_SOURCE_RISES = 0.002, -0.002, 0.006  # a later one serves if a load's model jumps at the first


class SnapshotSolver:
    """Solves power-flow cases so that no result depends on those before it.

    Each solve starts from its period's own taps, bank states and voltages. The admittance matrix
    is rebuilt whole between solves, and updated in place only within one. Otherwise the last digits
    would depend on earlier plans, and near ties would fall differently on different workers.
    """

    def __init__(self, session: Session, request: OpenSolver) -> None:
        self._session, self._request, self._circuit = session, request, request.circuit
        self._first_volts: dict[tuple[Period, bool], tuple[Complexes, list[float]]] = {}
        self._load()

    def _load(self) -> None:
        session, dss, request = self._session, self._session.dss, self._request
        session.load(request.deck)
        grow(session, request.deck)
        self._devices = Devices(session)
        self._measurements = Measurements(session, self._circuit, request.monitored, self._devices)
        self._scaler = LoadScaler(session)
        self._control_mode = dss.Solution.ControlMode()
        self._remembers = not self._devices.restorable or bool(session.enabled(REMEMBERING))
        self._on: dict[int, float] = {}
        self._standing: ControlState | None = None
        self._stale = self._rough = False
        with session.paused(self._devices.protective):
            session.solve()
        dss.Solution.MaxControlIterations(request.max_control_iterations)
        if not any(unit.holds_voltage for unit in self._circuit.generation):
            session.give_up_sooner()
        self._loaded = session.volts().copy(), self._devices.held_kvar()

    def run(self, cases: Sequence[PowerFlowCase]) -> list[PowerFlowResult] | SolveFailure:
        """A result for each case, or why one of them has none."""
        readings = []
        self._begin(cases)
        for case in cases:
            if (outcome := self._solve(case)) != "settled":
                return SolveFailure(outcome)
            readings.append(self._read())
        return readings

    def operating_points(
        self, cases: Sequence[PowerFlowCase]
    ) -> list[OperatingPoint] | SolveFailure:
        points = []
        self._begin(cases)
        dss = self._session.dss
        for case in cases:
            if (outcome := self._solve(case)) != "settled":
                return SolveFailure(outcome)
            reading, volts = self._read(), self._measurements.volts()
            levels = [dss.Vsources.PU() for _ in each(dss.Vsources)]
            dss.Solution.ControlMode(-1)
            for rise in _SOURCE_RISES:
                self._set_sources([level * (1 + rise) for level in levels])
                if (outcome := self._session.solve()) == "settled":
                    break
            self._set_sources(levels)
            if outcome != "settled":
                self._stale = True
                return SolveFailure(outcome)
            admittance = self._measurements.present_admittance()
            points.append(OperatingPoint(reading, volts, self._measurements.volts(), admittance))
        return points

    def _set_sources(self, levels_pu: list[float]) -> None:
        sources = self._session.dss.Vsources
        for level, _ in zip(levels_pu, each(sources), strict=True):
            sources.PU(level)

    def _begin(self, cases: Sequence[PowerFlowCase]) -> None:
        """Find the voltages that each new period starts from: its own, with no new banks."""
        for key in dict.fromkeys((case.period, case.hold_controls) for case in cases):
            if key not in self._first_volts:
                self._refresh()
                self._first_volts[key] = self._loaded
                if self._solve(PowerFlowCase(key[0], (), hold_controls=key[1])) == "settled":
                    self._first_volts[key] = self._session.volts().copy(), self._devices.held_kvar()
        self._refresh()

    def _refresh(self) -> None:
        if self._stale or self._remembers or self._scaler.edited:
            self._load()
        # The next case may switch nothing, and the matrix would keep the loads of an earlier job.
        self._session.dss.YMatrix.SystemYChanged(True)

    def _solve(self, case: PowerFlowCase) -> str:
        if self._stale:
            self._load()
        dss = self._session.dss
        moved = self._standing != case.period.start
        if moved:
            self._devices.restore(case.period.start)
        self._switch(dict(case.kvar))
        if case.period.hour is not None:
            self._session.set_clock(case.period.hour)
            self._devices.inverters.hold(case.period.start.inverters_off)
        self._scaler.scale(case.load_scale, case.generation_scale, case.fixed_scale)
        dss.Solution.ControlMode(-1 if case.hold_controls else self._control_mode)
        volts, held_kvar = self._first_volts[case.period, case.hold_controls]
        self._devices.restore_held_kvar(held_kvar)
        self._session.volts()[:] = volts
        if self._circuit.regulators and not case.hold_controls:
            if moved or dss.Solution.SystemYChanged():
                dss.Solution.BuildYMatrix(WHOLE_MATRIX, False)
            self._session.update_in_place(True)
        # Another load level is a what-if of ours, and no reason for a fuse to blow.
        with self._session.paused(self._devices.protective if case.load_scale != 1 else ()):
            outcome: str = self._session.solve()
        self._session.update_in_place(False)
        # With controlmode=time, a solve can end with a control still waiting out its delay.
        waiting = bool(dss.CtrlQueue.QueueSize())
        acted = outcome != "settled" or waiting or dss.Solution.ControlIterations() > 1
        self._rough = outcome == "diverged" and case.period.hour is not None
        if self._rough:
            outcome = solve_past_limit_cycle(self._session, self._circuit)
        self._standing = None if acted else case.period.start
        if acted and set(self._devices.tripped()) - set(case.period.start.tripped):
            outcome = SolveFailure.TRIPPED.value
        if moved or acted:
            self._measurements.follow_controls(case.period.start.tripped)
        # A collapse leaves NaN behind, and protection that was armed has counted an operation.
        cut_off = outcome != "settled" or self._rough
        self._stale = (
            outcome == "diverged"
            or (cut_off and bool(self._devices.protective))
            or (waiting and self._devices.protection_waits())
            or (acted and self._devices.has_reversed())
        )
        return outcome

    def _switch(self, kvar: dict[int, float]) -> None:
        command, names = self._session.dss.Text.Command, self._request.capacitors
        for site in self._on.keys() - kvar.keys():
            command(f"Edit Capacitor.{names[site]} states=[0]")
        for site, size in kvar.items():
            if self._on.get(site) != size:
                # Capacitors.kvar() is accepted and changes nothing; Edit works.
                rating = size / self._circuit.phases_implied
                command(f"Edit Capacitor.{names[site]} kvar={rating:.12g} states=[1]")
        self._on = kvar

    def _read(self) -> PowerFlowResult:
        session, measurements = self._session, self._measurements
        end = self._standing or self._devices.state()
        volts, network = measurements.volts(), measurements.network
        amps = measurements.amps(volts[None], [network])
        (monitored,) = measurements.readings(volts[None], amps, network.tripped)
        loss_kw, bank_pu = session.loss_kw(), self._circuit.bank_voltage_pu(volts)
        return PowerFlowResult(loss_kw, session.source_kva(), monitored, end, self._rough, bank_pu)
