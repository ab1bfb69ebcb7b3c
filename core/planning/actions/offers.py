"""What the search may choose from: for each device, and for the next new bank."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

from varplan.core.feeder.equipment import answers_to
from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.regulators import RegulatorUnit
from varplan.core.planning.candidates import Site, SiteFinder
from varplan.models.actions import ActionSpec
from varplan.models.bank import ControlType
from varplan.models.circuit import Floats
from varplan.models.study import Study

if TYPE_CHECKING:
    from varplan.core.planning.actions.action import Action


class Duty(NamedTuple):
    """What is known once the base case is solved."""

    outside_kw: Floats
    """By bus, the load that is outside its limits, or may be."""
    amps: Floats
    """By row of `Circuit.admittance`, the most that it will carry."""
    back_fed: frozenset[str] = frozenset()
    """The branches through which an emergency reverses the flow."""


class Scope(NamedTuple):
    """What devices are found in, and the sites, sizes and controls that are open to the search."""

    study: Study
    feeder: Feeder
    finder: SiteFinder
    sites: Sequence[Site]
    sizes: Sequence[float]
    control_kinds: Sequence[ControlType]
    stated: Sequence[ActionSpec]
    """Of any plan that is to be judged."""
    duty: Duty

    @property
    def controls_act(self) -> bool:
        """Whether a new control would be live, and settle within each solve."""
        return self.study.controls == "live" and self.feeder.circuit.control_mode == "static"

    def is_locked(self, names: tuple[str, ...]) -> bool:
        """Whether the study's --lock names any of these elements."""
        return any(answers_to(names, pattern) for pattern in self.study.lock)


class Hints(Protocol):
    """What the search knows of the feeder, and of the rest of the plan."""

    @property
    def spread(self) -> Sequence[Site]:
        """Candidate sites from all over the feeder: all of them, if they are few."""

    def near(self, site: Site) -> Sequence[Site]:
        """Others along the line from it, ever further apart."""

    def promising(self, sizes: Sequence[float]) -> Sequence[tuple[Site, float]]:
        """The sites at which banks of these sizes would cut the objective most."""

    def load_share(self, unit: RegulatorUnit) -> float:
        """The volts that one more volt of a regulator's R adds at the heaviest load."""


class Offers(Protocol):
    """A `Device`, or the new banks."""

    def __hash__(self) -> int: ...

    def neighbours(self, now: "Action | None", hints: Hints) -> Iterable[Iterable["Action"]]: ...
