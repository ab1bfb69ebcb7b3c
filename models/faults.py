"""Faults of the user's model itself, which make its figures unfit to plan on."""

from typing import Literal

from varplan.models.bank import Record

FaultKind = Literal["bypassed-regulator", "hunting", "bank-rating", "bank-size"]


class ModelFault(Record):
    kind: FaultKind
    elements: tuple[str, ...]
    """With their classes."""
    message: str
    """What is wrong, and how to mend it."""
    mended: bool = False
    """Whether the plan puts it right."""

    def __str__(self) -> str:
        return f"The model has a fault. {self.message}"
