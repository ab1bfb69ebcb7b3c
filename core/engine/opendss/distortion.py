"""Solve a loaded deck in harmonic mode, with the loads drawing their harmonic currents."""

import math

import numpy as np
from opendssdirect import DSSException
from scipy import sparse

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.harmonics import harmonic_mode
from varplan.core.engine.opendss.load_scaler import LoadScaler
from varplan.core.engine.opendss.measurements import node_places
from varplan.core.engine.opendss.properties import numbers
from varplan.core.engine.opendss.session import Session, each, quoted
from varplan.core.engine.requests import SolveHarmonics
from varplan.models.circuit import DEAD_PU, Floats
from varplan.models.solves import Distortion, HarmonicNetwork

TYPICAL_SPECTRUM = {3: 2.0, 5: 3.2, 7: 1.3, 9: 0.3, 11: 0.6, 13: 0.4}
"""The shape of a load's harmonic currents. A load on three phases draws no multiple of three."""
_ENGINE_SPECTRA = {
    "default": [100, 33, 20, 14, 11, 9, 7],
    "defaultload": [100, 1.5, 20, 14, 1, 9, 7],
    "defaultgen": [100, 5, 3, 1.5, 1, 0.7, 0.5],
}
_ONE_PHASE, _THREE_PHASE = "varplan_typical", "varplan_typical_three_phase"


def solve_harmonics(session: Session, request: SolveHarmonics) -> Distortion | None:
    try:
        return _solve(session, request)
    except DSSException:
        return None


def _solve(session: Session, request: SolveHarmonics) -> Distortion | None:
    dss, solution = session.dss, session.dss.Solution
    session.set_precision(request.precision)
    session.update_in_place(False)
    orders = _set_spectra(session, request.load_thd)
    scaler, devices = LoadScaler(session), Devices(session)
    mode, controls, hz = session.option("mode"), solution.ControlMode(), solution.Frequency()
    tolerance, found, currents = solution.Convergence(), [], dict[str, float]()
    networks: list[list[HarmonicNetwork]] = [[] for _ in request.cases]
    for number, (period, load, generation, fixed) in enumerate(request.cases):
        if number:
            dss.Text.Command(f"Set frequency={hz:g}")
            session.set_mode(mode)
            solution.ControlMode(controls)
            solution.Convergence(tolerance)
        scaler.scale(load, generation, fixed)
        devices.restore(period.start)
        if period.hour is not None:
            session.set_clock(period.hour)
        if session.solve() == "diverged":
            return None
        solution.ControlMode(-1)
        places = node_places(session, request.circuit)
        pairs = places[request.pairs]
        fundamental, banks = np.abs(np.diff(session.volts()[pairs]))[:, 0], _bank_amps(session)
        nominal = np.abs(np.diff(request.circuit.volts[request.pairs]))[:, 0]
        fundamental[fundamental < DEAD_PU * nominal] = np.inf
        bank_pu = {name: _voltage_pu(session, name) for name in banks}
        shares, squares = [], {name: amps**2 for name, amps in banks.items()}
        with harmonic_mode(session, is_timed=period.hour is not None):
            for order in orders:
                dss.Text.Command(f"Set harmonics=[{order:g}]")
                solution.Solve()
                shares.append(np.abs(np.diff(session.volts()[pairs]))[:, 0] / fundamental)
                if request.networks:
                    size = dss.Circuit.NumNodes()
                    matrix = sparse.csc_matrix(dss.YMatrix.getYsparse(False), (size, size))
                    network = HarmonicNetwork(order, matrix, session.volts().copy(), fundamental)
                    networks[number].append(network)
                for name, amps in _bank_amps(session).items():
                    squares[name] = squares.get(name, 0) + amps**2
        found.append(np.array(shares).reshape(len(orders), len(pairs)))
        for name, amps in banks.items():
            share = float((np.sqrt(squares[name]) / amps.max()).max()) * bank_pu[name]
            currents[name] = max(currents.get(name, 0), share)
    by_case = np.array(found)
    if not np.isfinite(by_case).all():
        return None
    by_order = by_case.max(axis=0)
    total = np.sqrt((by_case**2).sum(axis=1)).max(axis=0)
    worst = by_order.max(0), np.array(orders)[by_order.argmax(0)]
    return Distortion(total, *worst, currents, places, networks)


def _set_spectra(session: Session, load_thd: float) -> list[float]:
    """Put a typical spectrum in place of the engine's own. Returns the orders that are drawn."""
    dss, unstated = session.dss, set[str]()
    for name, percents in _ENGINE_SPECTRA.items():
        if _spectrum(session, name, "%mag") == percents:
            unstated.add(name)
            dss.Text.Command(f"Edit Spectrum.{name} %mag=[100 0 0 0 0 0 0]")
    scale = 100 * load_thd / math.hypot(*TYPICAL_SPECTRUM.values())
    for name, triplens in ((_ONE_PHASE, 1), (_THREE_PHASE, 0)):
        percents = [scale * pct * (1 if h % 3 else triplens) for h, pct in TYPICAL_SPECTRUM.items()]
        dss.Text.Command(
            f"New Spectrum.{name} numharm={len(percents) + 1} harmonic={[1, *TYPICAL_SPECTRUM]}"
            f" %mag={[100, *percents]} angle={[0] * (len(percents) + 1)}"
        )
    stated = set()
    for _ in each(dss.Loads):
        if (name := dss.Loads.Spectrum().lower()) in unstated:
            dss.Loads.Spectrum(_THREE_PHASE if dss.CktElement.NumPhases() == 3 else _ONE_PHASE)
        stated.add(name)
    for element in session.enabled(("Vsource", "Isource", "Generator", "PVSystem", "Storage")):
        dss.Circuit.SetActiveElement(element)
        stated.add(dss.Properties.Value("spectrum").lower())
    orders = {h for name in stated - unstated - {""} for h in _spectrum(session, name, "harmonic")}
    return sorted({*TYPICAL_SPECTRUM, *orders} - {1})


def _spectrum(session: Session, name: str, key: str) -> list[float]:
    session.dss.Text.Command(f"? {quoted(f'Spectrum.{name}.{key}')}")
    return [round(value, 9) for value in numbers(session.dss.Text.Result())]


def _bank_amps(session: Session) -> dict[str, Floats]:
    """By phase, for each shunt bank that carries any."""
    dss, found = session.dss, {}
    for _ in each(dss.Capacitors):
        element = dss.CktElement
        amps = np.array(element.CurrentsMagAng()[: 2 * element.NumPhases() : 2])
        buses = {bus.partition(".")[0].lower() for bus in element.BusNames()}
        if len(buses) == 1 and any(dss.Capacitors.States()) and not element.IsOpen(1, 0):
            found[element.Name()] = amps
    return {name: amps for name, amps in found.items() if amps.max() > 1e-6}


def _voltage_pu(session: Session, element: str) -> float:
    dss = session.dss
    dss.Circuit.SetActiveElement(element)
    dss.Circuit.SetActiveBus(dss.CktElement.BusNames()[0])
    return min(float(np.median(dss.Bus.puVmagAngle()[:6:2])), 1.2) if dss.Bus.kVBase() else 1.0
