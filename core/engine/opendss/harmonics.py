"""A frequency scan of a loaded deck, seen from its capacitor banks."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from opendssdirect import DSSException

from varplan.core.engine.opendss.session import MODEL_PV_BUS, WHOLE_MATRIX, Session, each, quoted
from varplan.core.engine.requests import ScanHarmonics
from varplan.models.solves import Scan, ScannedBank


def scan(session: Session, request: ScanHarmonics) -> Scan | None:
    """Inject a current at each node of each bank, at each harmonic order. None if unsolvable.

    The circuit is left in harmonic mode.
    """
    try:
        return _scan(session, request)
    except DSSException:
        return None


def _scan(session: Session, request: ScanHarmonics) -> Scan | None:
    dss = session.dss
    if request.hour is not None:
        session.set_clock(request.hour)
    session.set_precision(request.precision)
    session.solve()
    session.update_in_place(False)
    dss.Solution.ControlMode(-1)
    for name in request.banks:
        dss.Capacitors.Name(name)
        dss.Capacitors.Close()
    # Harmonic mode wants a solved circuit. All banks on at once may not be one, and need not be.
    if session.solve() != "settled":
        return None
    fundamental_hz = dss.Solution.Frequency()
    with harmonic_mode(session, is_timed=request.hour is not None):
        return _impedances(session, request, fundamental_hz)


def _impedances(session: Session, request: ScanHarmonics, fundamental_hz: float) -> Scan:
    dss, banks, orders = session.dss, request.banks, request.orders
    refs = {}
    for name in banks:
        dss.Capacitors.Name(name)
        refs[name] = dss.CktElement.NodeRef(), dss.CktElement.NumConductors()
    nodes = sorted({int(ref) for found, _ in refs.values() for ref in found} - {0})
    port = {node: index for index, node in enumerate(nodes)}
    impedance = np.zeros((len(orders), len(nodes), len(nodes)), complex)
    scanned, incidence = {}, {}
    for name, (found, conductors) in refs.items():
        own = sorted(set(found) - {0})
        incidence[name] = np.equal.outer(own, found) * 1.0
        scanned[name] = ScannedBank(
            tuple(port[ref] for ref in found[:conductors] if ref),
            [port[ref] for ref in own],
            np.zeros((len(orders), len(own), len(own)), complex),
        )
    size = dss.Circuit.NumNodes() + 1
    volts = np.zeros(size, complex)

    for index, order in enumerate(orders):
        dss.Solution.Frequency(order * fundamental_hz)
        dss.Solution.BuildYMatrix(WHOLE_MATRIX, False)
        amps = np.frombuffer(dss.dss_ffi.buffer(dss.YMatrix.IVector(), 16 * size), complex)
        for column, node in enumerate(nodes):
            amps[:] = 0
            amps[node] = 1
            dss.YMatrix.SolveSystem(volts)
            impedance[index, :, column] = volts[nodes]
        for name, places in incidence.items():
            dss.Capacitors.Name(name)
            primitive = session.primitive().reshape(places.shape[1], -1)
            scanned[name].admittance[index] = places @ primitive @ places.T
    return Scan(np.array(orders), impedance, scanned)


@contextmanager
def harmonic_mode(session: Session, *, is_timed: bool) -> Iterator[None]:
    """From a solved power flow, with controls off.

    In this mode the engine ignores load shapes, and a load would damp a resonance as if it drew
    its full kW. So at a time step, each load is scaled by its shape, until the block ends.
    """
    dss, load = session.dss, session.dss.Loads
    fundamental_hz = dss.Solution.Frequency()
    _rate_machines(session)
    idle = _mend_idle_loads(session)
    at_the_hour = _load_admittances(session) if is_timed else {}
    if float(session.option("basefrequency")) != fundamental_hz:
        dss.Text.Command(f"Set basefrequency={fundamental_hz:g}")
    session.set_mode("harmonic")
    stated = {}
    for index, full in (_load_admittances(session) if is_timed else {}).items():
        load.Idx(index)
        kw, kvar = stated[index] = load.kW(), load.kvar()
        load.kW(kw * at_the_hour[index].real / (full.real or 1))
        load.kvar(kvar * at_the_hour[index].imag / (full.imag or 1))
    yield
    for index, (kw, kvar) in stated.items():
        load.Idx(index)
        load.kW(kw)
        load.kvar(kvar)
    for name, percent in idle.items():
        dss.Text.Command(f"Edit {quoted(name)} %seriesrl={percent!r}")


def _load_admittances(session: Session) -> dict[int, complex]:
    """By load, in the present mode. A change of frequency makes the engine work them out again."""
    dss, hz = session.dss, session.dss.Solution.Frequency()
    dss.Solution.Frequency(2 * hz)
    dss.Solution.Frequency(hz)
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, False)
    return {dss.Loads.Idx(): complex(session.primitive().flat[0]) for _ in each(dss.Loads)}


def _mend_idle_loads(session: Session) -> dict[str, float]:
    """The series part of a load that draws nothing would have an impedance of NaN.

    Returns the share that each had.
    """
    dss = session.dss
    idle = {
        dss.CktElement.Name(): dss.Loads.puSeriesRL()
        for _ in each(dss.Loads)
        if not dss.CktElement.TotalPowers().any()
    }
    for name in idle:
        dss.Text.Command(f"Edit {quoted(name)} %seriesrl=0")
    if idle:
        session.solve()
    return idle


def _rate_machines(session: Session) -> None:
    """A generator with no kW has no kVA either, and its reactance would then be NaN.

    One that holds its voltage is rated by what it gives, as a condenser. Any other drops out.
    """
    dss = session.dss
    unrated_kvar = {
        dss.CktElement.Name(): abs(dss.CktElement.TotalPowers()[1])
        if dss.Generators.Model() == MODEL_PV_BUS
        else 0
        for _ in each(dss.Generators)
        if dss.Generators.kVARated() <= 0
    }
    for name, kvar in unrated_kvar.items():
        dss.Text.Command(f"Edit {quoted(name)} kva={max(1.2 * kvar, 1e-3):.6g}")
    if unrated_kvar:
        session.solve()
