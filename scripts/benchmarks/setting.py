"""What every benchmark is given, and what it gives back."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import public_data

DATA = public_data.DATA
CKT5 = "opendss/EPRITestCircuits/ckt5/Master_ckt5.dss"
J1 = "opendss/EPRITestCircuits/epri_dpv/J1/Master_withPV.dss"
IEEE123 = "opendss/IEEETestCases/123Bus/IEEE123Master.dss"
IEEE8500 = "opendss/IEEETestCases/8500-Node/Master.dss"
FEEDERS = {
    "demo": None,
    "ieee14": None,
    "ieee13": "opendss/IEEETestCases/13Bus/IEEE13Nodeckt.dss",
    "ieee34": "opendss/IEEETestCases/34Bus/ieee34Mod1.dss",
    "ieee37": "opendss/IEEETestCases/37Bus/ieee37.dss",
    "ieee123": IEEE123,
    "8500": IEEE8500,
    "ckt5": CKT5,
    "j1": J1,
    "bdgd": "utility/bdgd-ULAS628/Master_ULAS628_DU.dss",
    "smart-ds": "utility/smart-ds-rural/Master.dss",
    "cre21": "utility/cre21/Master.txt",
    "iowa-240": "utility/iowa-240/Master.dss",
}


class BenchmarkRow(NamedTuple):
    measure: str
    target: str
    measured: str
    met: bool | None
    """None if the row only informs."""


@dataclass(frozen=True)
class BenchmarkOptions:
    scratch: Path
    quick: bool
    """Small stand-ins and few seeds: it shows that the benchmarks run, and nothing more."""
    patient: bool
    """Cut the plain GA off by its solves alone, and let it try for the best known worth."""
    seeds: int = 10
    """For the benchmarks of worth."""


def reference(section: str) -> Any:
    return public_data.reference()[section]


def best_known(case: str, controls: str) -> Any:
    cases = reference("best_known")["cases"]
    return next(known for known in cases if (known["case"], known["controls"]) == (case, controls))


def loss_at_share_kw(known: Any, share: float) -> float:
    """The losses of a plan that makes this share of the best known saving."""
    return known["base_loss_kw"] - share * (known["base_loss_kw"] - known["loss_kw"])


def label(case: str) -> str:
    path = Path(case)
    return path.parent.name if case.startswith("opendss") else path.stem
