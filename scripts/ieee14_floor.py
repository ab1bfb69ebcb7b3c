"""Find the least losses that shunt banks of any size can give on IEEE 14.

The banks are optimised with PYPOWER's Newton-Raphson, and the result is solved again in OpenDSS.
Generators keep their output and their voltages, so a bank on their buses changes nothing.

    python scripts/ieee14_floor.py
"""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from opendssdirect import dss
from pypower.api import case14, ppoption, runpf
from pypower.idx_brch import PF, PT
from pypower.idx_bus import BS, BUS_I
from scipy.optimize import minimize

from varplan.core.cases.bus_branch.translate import translate
from varplan.models.case import MASTER
from varplan.models.cases.ieee14 import IEEE14
from varplan.models.network import BusKind

LOAD_BUSES = [bus.number for bus in IEEE14.buses if bus.kind is BusKind.PQ]


class Floor(NamedTuple):
    banks_mvar: dict[int, float]
    newton_kw: float
    opendss_kw: float


def newton_loss_kw(banks_mvar: Mapping[int, float]) -> float:
    case = case14()
    for bus, mvar in banks_mvar.items():
        case["bus"][case["bus"][:, BUS_I] == bus, BS] += mvar
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))
    if not converged:
        raise RuntimeError(f"Newton-Raphson does not converge with {banks_mvar}")
    return float(1e3 * solved["branch"][:, [PF, PT]].sum())


def opendss_loss_kw(banks_mvar: Mapping[int, float]) -> float:
    dss.Basic.AllowChangeDir(False)
    with tempfile.TemporaryDirectory() as folder:
        for name, content in translate(IEEE14, hold_limits=False).files.items():
            Path(folder, name).write_bytes(content)
        dss(f'Redirect "{Path(folder, MASTER)}"')
    kv = dss.Vsources.BasekV()
    for bus, mvar in banks_mvar.items():
        if mvar:
            kind = "Capacitor" if mvar > 0 else "Reactor"
            dss(f"New {kind}.floor_{bus} bus1={bus} kv={kv} kvar={1e3 * abs(mvar)}")
    dss.Solution.Solve()
    if not dss.Solution.Converged():
        raise RuntimeError(f"OpenDSS does not converge with {banks_mvar}")
    return float(dss.Circuit.Losses()[0] / 1e3)


def floor(reactors: bool = False, start_mvar: float = 0.0) -> Floor:
    """The best banks of unlimited size: capacitors only, or of either sign."""
    best = minimize(
        lambda sizes: newton_loss_kw(dict(zip(LOAD_BUSES, sizes, strict=True))),
        np.full(len(LOAD_BUSES), start_mvar),
        method="SLSQP",
        bounds=[(None if reactors else 0, None)] * len(LOAD_BUSES),
        options={"eps": 1e-4, "ftol": 1e-6, "maxiter": 200},
    )
    if not best.success:
        raise RuntimeError(f"The optimiser stopped early: {best.message}")
    banks_mvar = {bus: round(float(mvar), 3) for bus, mvar in zip(LOAD_BUSES, best.x, strict=True)}
    return Floor(banks_mvar, newton_loss_kw(banks_mvar), opendss_loss_kw(banks_mvar))


def main() -> None:
    print(f"No banks: {newton_loss_kw({}):,.2f} kW")
    for label, reactors in (("Capacitors", False), ("Capacitors and reactors", True)):
        # Two distant starts that agree are evidence that the minimum is not merely local.
        for start_mvar in (0.0, 30.0):
            found = floor(reactors, start_mvar)
            print(
                f"{label}, from {start_mvar:g} Mvar a bus: {found.newton_kw:,.2f} kW by"
                f" Newton-Raphson, {found.opendss_kw:,.2f} kW in OpenDSS"
            )
        sizes = (f"{bus}: {mvar:.1f}" for bus, mvar in found.banks_mvar.items() if mvar)
        print(f"  Mvar by bus: {', '.join(sizes)}")


if __name__ == "__main__":
    main()
