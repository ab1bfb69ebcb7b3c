"""Read the properties of elements, and account for all those of equipment that a plan changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from varplan.core.engine.opendss.session import given_properties


def numbers(text: str) -> list[float]:
    """An array as the engine writes it, such as '[12.47, 4.16, ]' or '[ 1 2]'."""
    return [float(item) for item in text.strip("[] ").replace(",", " ").split()]


class Lock(NamedTuple):
    """A property whose effect varplan cannot plan with."""

    reason: str
    """A sentence about the device, in which {} stands for the property's value."""
    unless: tuple[str, ...] = ("", "0", "no")
    """The values that have no such effect, in lower case and as the engine gives them."""


class PropertyAccount(NamedTuple):
    """Each property of one class, in lower case, is in exactly one of these."""

    modelled: str
    """Names, with spaces between. They are read and shown, and the plan allows for them."""
    harmless: str
    """No change that varplan orders depends on them, or disturbs them."""
    locking: Mapping[str, Lock]

    @property
    def names(self) -> list[str]:
        return [*self.modelled.split(), *self.harmless.split(), *self.locking]

    def locks(self, dss: Any) -> tuple[str, ...]:
        """Why no plan may change the active element.

        A property that only a later engine has locks the element too, if the model sets it.
        """
        values = {name: dss.Properties.Value(name) for name in self.locking}
        reasons = [
            lock.reason.format(values[name])
            for name, lock in self.locking.items()
            if values[name].lower() not in lock.unless
        ]
        unknown = {name.lower() for name in dss.Element.AllPropertyNames()} - {*self.names}
        reasons += [
            f"It sets {name}, a property that varplan does not know."
            for name in (given_properties(dss) if unknown else ())
            if name in unknown
        ]
        return tuple(reasons)
