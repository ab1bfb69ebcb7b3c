"""What is plainly wrong with the user's model. It is said first, and rules out `build`."""

from collections.abc import Iterator

from varplan.core.feeder.bank_faults import bank_faults
from varplan.core.feeder.wires import bypasses
from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.models.faults import ModelFault


def _bypassed_regulators(problem: Problem) -> Iterator[ModelFault]:
    controls = (*problem.circuit.regulators, *problem.circuit.auto_regulators)
    moving = {control.transformer.lower() for control in controls if control.moves}
    # On a transmission network, fixed taps stand in loops by design.
    grid = problem.feeder.case.translated or any(
        unit.holds_voltage for unit in problem.circuit.generation
    )
    for transformer, path in bypasses(problem.feeder, moving):
        if grid and transformer.name.lower() not in moving:
            continue
        loop = ", ".join(path if len(path) < 8 else [*path[:3], "...", *path[-3:]])
        yield ModelFault(
            kind="bypassed-regulator",
            elements=(transformer.name, *path),
            message=(
                f"The regulator {transformer.name} is bypassed by {loop}. Its tap drives a current"
                " round that loop, and the losses include it, so any saving shown is false. Open"
                " the bypass in the model, or fix the tap at neutral."
            ),
        )


def _hunting(problem: Problem, verified: Verified | None) -> Iterator[ModelFault]:
    if not (steps := problem.reference.hunting):
        return
    moving = tuple(sorted({name for names in steps.values() for name in names}))
    mended = verified is not None and not verified.series.hunting
    remedy = (
        "The plan stops that, but its saving is measured from those unsettled steps."
        if mended
        else "Plain OpenDSS stops there with error 485. Widen the control's band, in the model or"
        " with --action."
    )
    yield ModelFault(
        kind="hunting",
        elements=moving,
        message=(
            f"Its controls hunt today, at {len(steps):,} of the steps"
            f"{': ' * bool(moving)}{', '.join(moving)}. {remedy}"
        ),
        mended=mended,
    )


def model_faults(problem: Problem, verified: Verified | None = None) -> tuple[ModelFault, ...]:
    """`verified` is the plan, if there is one: it may mend a fault."""
    banks = (device.installed for device in problem.space.devices.all_banks)
    misrated = (fault for bank in banks for fault in bank_faults(problem.feeder, bank))
    return *_bypassed_regulators(problem), *misrated, *_hunting(problem, verified)
