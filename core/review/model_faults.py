"""What is plainly wrong with the user's model. It is said first, and rules out `build`."""

from collections.abc import Callable, Iterator

from varplan.core.feeder.bank_faults import bank_faults
from varplan.core.planning.problem import Problem
from varplan.core.review.verification import Verified
from varplan.models.faults import ModelFault


def _bypassed_regulators(problem: Problem, verified: Verified | None) -> Iterator[ModelFault]:
    for device in problem.space.devices.regulators:
        if bypass := device.site.bypass:
            yield ModelFault(
                kind="bypassed-regulator",
                elements=(device.site.name, *bypass),
                message=(
                    f"{device.site.name} is bypassed by {', '.join(bypass)}. Its taps drive a"
                    " current round that loop, and the losses include it. Open the bypass in the"
                    " model, or disable the regulator."
                ),
            )


def _misrated_banks(problem: Problem, verified: Verified | None) -> Iterator[ModelFault]:
    for device in problem.space.devices.all_banks:
        yield from bank_faults(problem.feeder, device.installed)


def _hunting(problem: Problem, verified: Verified | None) -> Iterator[ModelFault]:
    if not (steps := problem.existing.hunting):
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


_FINDERS: tuple[Callable[[Problem, Verified | None], Iterator[ModelFault]], ...] = (
    _bypassed_regulators,
    _misrated_banks,
    _hunting,
)


def model_faults(problem: Problem, verified: Verified | None = None) -> tuple[ModelFault, ...]:
    """`verified` is the plan, if there is one: it may mend a fault."""
    return tuple(fault for find in _FINDERS for fault in find(problem, verified))
