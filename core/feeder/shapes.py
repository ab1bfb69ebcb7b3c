"""Write a profile, the loads allocated to it, and assumed shapes as OpenDSS load shapes."""

from collections.abc import Callable, Sequence

import numpy as np

from varplan.core.feeder.assumed_shapes import SUN
from varplan.core.feeder.horizon import Horizon
from varplan.models.case import Case
from varplan.models.circuit import Circuit
from varplan.models.profile import LoadGroup

ALLOCATED_SCRIPT = "allocated_loads.dss"


def allocated_shape(prefix: str, phase: str) -> str:
    """The name of a group's Loadshape."""
    return f"{prefix}allocated{'_' * bool(phase)}{phase}"


def profile_shapes(
    case: Case, circuit: Circuit, horizon: Horizon, prefix: str, word: Callable[[str], str]
) -> tuple[dict[str, list[str]], list[str]]:
    """Their files by name, and the lines of run.dss.

    `prefix` starts our elements' names, and `word` quotes one of the model's.
    """
    profile = horizon.profile
    if profile is None:
        return {}, _assumed_lines(horizon, prefix, word)
    files: dict[str, list[str]] = {}

    def shape(name: str, stem: str, kw: Sequence[float], kvar: Sequence[float] | None) -> str:
        line = f"New Loadshape.{name} npts={len(kw)} sinterval={horizon.step_h * 3600:.10g}"
        for key, file, values in (
            ("mult", f"{stem}_kw.csv", kw),
            ("qmult", f"{stem}_kvar.csv", kvar),
        ):
            if values:
                # A shape counts from midnight and wraps round, so a later start rotates it.
                rotated = np.roll(values, round(horizon.start_h / horizon.step_h))
                files[file] = [f"{value:.10g}" for value in rotated]
                line += f" {key}=(file={file})"
        return line

    name = f"{prefix}profile"
    if profile.allocated:
        curve = profile.allocated[-1].kw_multipliers
        files[ALLOCATED_SCRIPT] = _allocated_script(profile.allocated, prefix, shape)
        lines = [f"Redirect {ALLOCATED_SCRIPT}"]
        if profile.unmetered:
            files[ALLOCATED_SCRIPT] += [
                "",
                "! These are not behind the meter and have no shape, so they follow its curve.",
                shape(name, "unmetered", (np.array(curve) / (max(curve) or 1)).tolist(), None),
                *(f"Edit {load} yearly={name}" for load in profile.unmetered),
            ]
    else:
        lines = [
            shape(name, "profile", profile.kw_multipliers, profile.kvar_multipliers),
            f"BatchEdit Load..* yearly={name}",
        ]
    if case.translated and circuit.generation:
        lines += [
            "! Generation follows load, and the slack bus takes up the rest.",
            shape(f"{name}_kw", "profile", profile.kw_multipliers, None),
            f"BatchEdit Generator..* yearly={name}_kw",
        ]
    return files, [*lines, *_assumed_lines(horizon, prefix, word)]


def _assumed_lines(horizon: Horizon, prefix: str, word: Callable[[str], str]) -> list[str]:
    assumed, lines = horizon.assumed_shapes, []
    for elements, name, values in (
        (assumed.loads, f"{prefix}assumed_load", assumed.cycle),
        (assumed.pv, f"{prefix}assumed_sun", SUN),
    ):
        if elements:
            points = " ".join(f"{value:g}" for value in values)
            lines += [
                "! The model gives these no shape, so one is assumed.",
                f"New Loadshape.{name} npts={len(values)} interval=1 mult=[{points}]",
                *(f"Edit {word(element)} {horizon.mode}={name}" for element in elements),
            ]
    return lines


def _allocated_script(
    groups: Sequence[LoadGroup],
    prefix: str,
    shape: Callable[[str, str, Sequence[float], Sequence[float]], str],
) -> list[str]:
    lines = ["! The loads, scaled so that the base case draws what the meter measured."]
    for group in groups:
        name, stem = allocated_shape(prefix, group.phase), allocated_shape("", group.phase)
        lines += ["", shape(name, stem, group.kw_multipliers, group.kvar_multipliers)]
        # Not pf=, which the engine ignores on a load that was given its kvar.
        given = [f" kvar={kvar:.8g}" for kvar in group.given_kvar] or [""] * len(group.loads)
        lines += [
            f"Edit {load} yearly={name}{kvar}"
            for load, kvar in zip(group.loads, given, strict=True)
        ]
    return lines
