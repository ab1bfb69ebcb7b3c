"""A whole plan as its specs: from a result, from a run folder, and to and from text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from varplan.core.planning.decision_space import Spec
from varplan.models.actions import SYNTAX, ActionSpec
from varplan.models.bank import Bank, BankSpec, first_fault
from varplan.models.errors import InputError
from varplan.models.result import Result
from varplan.models.study import Study

NOTHING = "none"
Stated = Spec | str | Mapping[str, Any]
"""A spec, its text, or its fields as result.json has them."""


def changes_of(result: Result) -> tuple[ActionSpec, ...]:
    """What the plan does now, besides its new banks."""
    return tuple(a.spec for a in result.actions_now if isinstance(a.spec, ActionSpec))


def plan_of(result: Result) -> tuple[Spec, ...]:
    """With every setting of every control, so that nothing is tuned again."""
    return (*(bank.spec(exact=True) for bank in result.banks), *changes_of(result))


def with_plan(study: Study, plan: Iterable[Spec]) -> Study:
    """The study that judges `plan`, and nothing besides."""
    specs = list(plan)
    banks = tuple(spec for spec in specs if isinstance(spec, BankSpec))
    actions = tuple(spec for spec in specs if isinstance(spec, ActionSpec))
    return study.model_copy(update={"banks": banks, "actions": actions, "pin": ()})


def banks_text(banks: Sequence[Bank], study_mode: str) -> str:
    """As --bank takes them under `study_mode`, in an order that does not depend on the search."""
    specs = [bank.spec() for bank in sorted(banks, key=lambda b: (len(b.bus), b.bus, b.nodes))]
    unsaid = {"mode": None, "steps": None}
    return " ".join(
        str(spec.model_copy(update=unsaid) if spec.mode == study_mode == "fixed" else spec)
        for spec in specs
    )


def changes_text(changes: Iterable[ActionSpec]) -> str:
    """As --action takes them."""
    return " ".join(sorted(map(str, changes)))


def plan_words(text: str) -> list[str]:
    """The banks and actions of a printed plan. A bus's name may hold a space, too."""
    words = text.replace(", ", " ").split()
    if words in ([NOTHING], ["no", "change"]):
        return []
    return words if words and all(":" in word for word in words) else [text]


def is_action(word: str) -> bool:
    """A bus may be called `regulator`, and a bank there then has a number after its name."""
    kind, second, *_ = (*word.split(":"), "")
    is_size = second.replace(".", "", 1).isdigit()
    return kind.strip().lower() in SYNTAX and not is_size


def _either(word: str) -> Spec:
    return ActionSpec.parse(word) if is_action(word) else BankSpec.parse(word)


def parse_plan(
    plan: Iterable[Stated] | Stated, parse: Callable[[str], Spec] = _either
) -> list[Spec]:
    """Raises InputError."""
    specs: list[Spec] = []
    for given in [plan] if isinstance(plan, str | Mapping | BankSpec | ActionSpec) else plan:
        if isinstance(given, str):
            specs += map(parse, plan_words(given))
            continue
        is_change = "kind" in given if isinstance(given, Mapping) else isinstance(given, ActionSpec)
        try:
            specs.append((ActionSpec if is_change else BankSpec).model_validate(given))
        except ValidationError as error:
            raise InputError(
                f"{given!r:.200} is not a bank or an action: {first_fault(error)}"
            ) from None
    return specs
