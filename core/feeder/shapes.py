"""Write a profile as OpenDSS load shapes."""

import numpy as np

from varplan.core.feeder.horizon import Horizon
from varplan.models.case import Case
from varplan.models.circuit import Circuit


def profile_shapes(
    case: Case, circuit: Circuit, horizon: Horizon, prefix: str
) -> tuple[dict[str, list[str]], list[str]]:
    """Their files by name, and the lines of run.dss. `prefix` starts our elements' names."""
    profile = horizon.profile
    if profile is None:
        return {}, []
    shape, files, arrays = f"{prefix}profile", {}, ""
    for key, name, values in (
        ("mult", "profile_kw.csv", profile.kw_multipliers),
        ("qmult", "profile_kvar.csv", profile.kvar_multipliers),
    ):
        if values:
            # A shape counts from midnight and wraps round, so a later start rotates it.
            rotated = np.roll(values, round(horizon.start_h / horizon.step_h))
            files[name] = [f"{value:.10g}" for value in rotated]
            arrays += f" {key}=(file={name})"
    points = f"npts={len(profile.kw_multipliers)} sinterval={horizon.step_h * 3600:.10g}"
    lines = [f"New Loadshape.{shape} {points}{arrays}", f"BatchEdit Load..* yearly={shape}"]
    if case.translated and circuit.generation:
        lines += [
            "! Generation follows load, and the slack bus takes up the rest.",
            f"New Loadshape.{shape}_kw {points} mult=(file=profile_kw.csv)",
            f"BatchEdit Generator..* yearly={shape}_kw",
        ]
    return files, lines
