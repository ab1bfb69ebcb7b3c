"""Check --allocate against a year whose true loads are known.

The year is generated from seeded multipliers, and solved in plain OpenDSS with banks switching.
What the feeder's head draws is written as a SCADA export. varplan plans once on that export and
once on the true loads, and both plans are judged on the true loads.

    python scripts/allocation_check.py ieee123 DATA/IEEETestCases/123Bus/IEEE123Master.dss
    python scripts/allocation_check.py ckt5 DATA/EPRITestCircuits/ckt5/Master_ckt5.dss
"""

import argparse
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from opendssdirect import dss

import varplan
from varplan.models.circuit import Complexes, Floats

START = datetime(2025, 1, 1)
# ckt5's own controls are left on the engine's defaults, and IEEE 123 has none.
_CKT5 = "Edit CapControl.MDV201_{} type=kvar ONsetting={} OFFsetting={}"
FEEDERS = {
    "ieee123": (
        "Line.L115",
        "New CapControl.c83 capacitor=C83 element=Line.L115 type=kvar ONsetting=750 OFFsetting=0",
    ),
    "ckt5": (
        "Line.MDV201_connector",
        "\n".join(
            [
                _CKT5.format("HN_2_116_ABC28285-1 element=Line.MDV201_connector", 1100, 300),
                _CKT5.format("HN_2_818_ABC63707-1 element=Line.MDV201_connector", 1400, 900),
                _CKT5.format("HN_2_345_ABC8081-1 element=Line.MDV201_connector", 1800, 1100),
                "Edit CapControl.MDV201_DA_8_153_ABC74433-1 type=time ON=7.5 OFF=21.5",
            ]
        ),
    ),
}
# At the default prices no new bank pays on ckt5, and two empty plans would prove nothing.
PRICES = {"ieee123": {}, "ckt5": {"bank_cost": 300, "kvar_cost": 1}}


class Metered(NamedTuple):
    kva: Complexes
    """By hour and phase."""
    volts: Floats
    bank_operations: int


def true_multipliers(hours: int, seed: int = 1) -> tuple[Floats, Floats]:
    """Of kW and of kvar: daily and yearly cycles, weather, noise, and a drifting power factor."""
    random, hour = np.random.default_rng(seed), np.arange(hours)
    fronts = np.arange(0, hours + 48, 48)
    weather = np.interp(hour, fronts, random.normal(1, 0.06, len(fronts)))
    day = 0.72 - 0.24 * np.cos((hour - 4) * np.pi / 12) - 0.05 * np.cos((hour - 2) * np.pi / 6)
    season = 0.85 + 0.15 * np.cos(hour * 4 * np.pi / 8760)
    kw = day * season * weather * random.normal(1, 0.015, hours)
    kw *= 0.85 / kw.max()
    drift = 0.92 + 0.08 * np.sin(hour * 2 * np.pi / 1000)
    return kw, (0.1 + 0.85 * kw) * drift * random.normal(1, 0.015, hours)


def shape_lines(name: str, kw: Floats, kvar: Floats, loads: str = ".*") -> str:
    """Put the loads that match a pattern on these multipliers."""
    mult, qmult = (" ".join(f"{value:.6f}" for value in values) for values in (kw, kvar))
    return (
        f"New Loadshape.{name} npts={len(kw)} interval=1 mult=[{mult}] qmult=[{qmult}]\n"
        f"BatchEdit Load.{loads} yearly={name}\n"
    )


def metered(master: Path, element: str, hours: int, terminal: int = 1) -> Metered:
    """What flows into a terminal in a plain yearly run."""
    dss.Basic.AllowChangeDir(False)
    dss("Clear")
    dss(f'Redirect "{master}"')
    dss("Set mode=yearly number=1 stepsize=1h maxcontroliter=200 maxiterations=200 tolerance=1e-6")
    kva, volts, states = [], [], []
    for _ in range(hours):
        dss.Solution.Solve()
        dss.Circuit.SetActiveElement(element)
        first = (terminal - 1) * dss.CktElement.NumConductors()
        kva.append(np.array(dss.CktElement.Powers()).view(complex)[first : first + 3])
        volts.append(np.abs(np.array(dss.CktElement.Voltages()).view(complex))[first : first + 3])
        states.append([sum(bank.States()) for bank in dss.Capacitors])
    return Metered(np.array(kva), np.array(volts), int(np.abs(np.diff(states, axis=0)).sum()))


def write_export(path: Path, columns: dict[str, Floats]) -> Path:
    rows = zip(*columns.values(), strict=True)
    lines = [
        ",".join([f"{START + timedelta(hours=hour):%Y-%m-%d %H:%M}", *(f"{v:.1f}" for v in row)])
        for hour, row in enumerate(rows)
    ]
    path.write_text("\n".join([",".join(["timestamp", *columns]), *lines]), encoding="utf-8")
    return path


def check(
    master: Path, meter: str, controls: str, hours: int, folder: Path, **settings: Any
) -> Iterator[tuple[str, object]]:
    """Each figure with its name, as soon as it is known."""

    def saved(name: str, script: str) -> Path:
        (folder / name).write_text(script, encoding="utf-8")
        return folder / name

    model = saved("model.dss", f'Redirect "{master.resolve()}"\n{controls}\n')
    kw, kvar = true_multipliers(hours)
    truth = saved("truth.dss", f"Redirect model.dss\n{shape_lines('truth', kw, kvar)}")
    true = metered(truth, meter, hours)
    measured = true.kva.sum(axis=1)
    export = write_export(folder / "scada.csv", {"kW": measured.real, "kvar": measured.imag})
    known = folder / "true.csv"
    np.savetxt(
        known, np.c_[kw, kvar], "%.6f", ",", header="multiplier,kvar_multiplier", comments=""
    )

    settings = {"preset": "peak", **settings}
    study = varplan.build_study(model, profile=export, allocate=True, meter=meter, **settings)
    allocated = varplan.optimize(study, folder / "allocated", overwrite=True).result
    assert allocated.allocation
    found_kvar = np.loadtxt(folder / "allocated" / "allocated_kvar.csv")
    yield "bank operations", true.bank_operations
    for mismatch in allocated.allocation.mismatch:
        yield f"reported {mismatch.unit} mismatch, 99% of hours (%)", mismatch.p99_pct
    yield "kvar multiplier error, 99% of hours (%)", _p99_pct(found_kvar - kvar, kvar)
    yield "power flows per step", allocated.allocation.solves_per_step
    yield "unexplained kvar steps", allocated.allocation.unexplained_steps
    yield "plan from the export", " ".join(str(bank.spec()) for bank in allocated.banks)

    true_study = varplan.build_study(model, profile=known, meter=meter, **settings)
    best = varplan.optimize(true_study).result
    yield "plan from the true loads", " ".join(str(bank.spec()) for bank in best.banks)
    yield "its yearly saving", best.economics.annual_saving
    plans = [[bank.spec(exact=True) for bank in result.banks] for result in (allocated, best)]
    judged = best if plans[0] == plans[1] else varplan.evaluate(true_study, plans[0]).result
    yield "that of the plan from the export, on the true loads", judged.economics.annual_saving

    again = saved("again.dss", "Redirect model.dss\nRedirect allocated/allocated_loads.dss\n")
    apart = metered(again, meter, hours).kva.sum(axis=1) - measured
    yield "kW mismatch in plain OpenDSS (%)", _p99_pct(apart.real, measured.real)
    yield "kvar mismatch in plain OpenDSS (%)", _p99_pct(apart.imag, measured.imag)


def _p99_pct(apart: Floats, of: Floats) -> float:
    return float(100 * np.quantile(np.abs(apart), 0.99) / np.abs(of).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("feeder", choices=FEEDERS)
    parser.add_argument("master", type=Path)
    parser.add_argument("--hours", type=int, default=8760)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        figures = check(
            given.master,
            *FEEDERS[given.feeder],
            given.hours,
            Path(folder),
            workers=1,
            **PRICES[given.feeder],
        )
        for name, value in figures:
            print(
                f"{name}: {value:,.3f}" if isinstance(value, float) else f"{name}: {value}",
                flush=True,
            )


if __name__ == "__main__":
    main()
