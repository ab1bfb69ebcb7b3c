"""An action, the device that it changes, and a plan as a list of actions."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from operator import attrgetter
from types import MappingProxyType
from typing import ClassVar, Literal, NamedTuple, Self

from varplan.core.feeder.equipment import InstalledBank
from varplan.core.feeder.export import ScriptWriter
from varplan.core.planning.actions.offers import Hints, Scope
from varplan.core.planning.candidates import Site
from varplan.core.planning.costs import capital_recovery
from varplan.models.actions import ActionSpec, SettingChange
from varplan.models.bank import Bank, BankSpec
from varplan.models.circuit import Floats
from varplan.models.solves import Split, TimeSeriesResult
from varplan.models.study import Study

Units = tuple[tuple[Site, float], ...]
"""The sites at which a bank's kvar goes in, each with its share."""


class Lever(NamedTuple):
    """An input of the search's model that a control moves smoothly, by the voltage it senses.

    It boosts some `conductors` of a `line`, or else puts kvar between the nodes of its `units`.
    """

    sensed: tuple[int, ...]
    """Monitored voltages, of which it senses the mean."""
    line: str = ""
    terminal: int = 1
    conductors: tuple[int, ...] = ()
    units: tuple[tuple[int, int, float], ...] = ()
    """Each with its share."""
    inverters: tuple[int, ...] = ()
    """In `Circuit.inverters`: those whose kvar it takes the place of."""


class Curve(NamedTuple):
    """What a lever gives: so much at each of four voltages, and so much more for each kW."""

    lever: Lever
    volts: tuple[float, ...]
    amounts: tuple[float, ...]
    band_pu: float = 0.0
    per_kw: float = 0.0
    least_kw: float = 0.0
    """Below this output it gives nothing."""


class Device(ABC):
    """Equipment that a plan may change, with the actions that are open to it."""

    noun: ClassVar[str]
    """What users call it. The rows of `SYNTAX` for its actions have the same word."""
    action_types: ClassVar[tuple[type["Action"], ...]]
    """In the order that the headline names them in."""

    number: int
    """Its place in `Devices.all`, and the subject of its actions."""
    names: tuple[str, ...]
    """Of its elements, with their classes. A user may call it by any."""
    is_offered: bool
    """Whether the study opens it to the search, locks aside."""
    locks: tuple[str, ...] = ()
    """Why it can only be left as it is, or taken out on the user's word."""
    unit_sites: tuple[Site, ...] = ()
    """Where it injects kvar."""
    levers: tuple[Lever, ...] = ()
    """Those that its actions may work."""
    is_last_resort = False
    """It cures so much that a search which starts with it never leaves it. So it is tried last."""

    @property
    def buses(self) -> Collection[int]:
        """Where it acts. If a neighbour shares any of them, the search leaves it alone."""
        return [site.bus for site in self.unit_sites]

    @classmethod
    @abstractmethod
    def find(cls, scope: Scope) -> Sequence[Self]:
        """All of this kind on the feeder."""

    @abstractmethod
    def actions(self) -> Iterable["Action"]:
        """What the genes and the exhaustive search choose from. Local search goes finer."""

    def neighbours(self, now: "Action | None", hints: Hints) -> Iterable[Iterable["Action"]]:
        """Those to try in place of `now`, in groups that each differ from it in one way."""
        return [self.actions()]

    def mends(self) -> Sequence["Action"]:
        """Those that may stop its control hunting."""
        return ()

    def reversals(self) -> Sequence["Action"]:
        """Those that change only what its control does when power flows back."""
        return ()

    @abstractmethod
    def stated(self, spec: ActionSpec) -> "Action | str | None":
        """The action that a user states, or what is wrong with it. None if the finder has that."""


class BankDevice(Device):
    """An existing bank, as actions and the search's model see it.

    It has no `unit_sites` if it is cut off, or has a connection that no site can stand for.
    """

    noun = "bank"
    installed: InstalledBank
    site: Site
    """Of the whole bank."""

    @property
    def units(self) -> Units:
        shares = (unit.kvar / self.installed.kvar for unit in self.installed.units)
        return tuple(zip(self.unit_sites, shares, strict=False))

    def kvar_in_service(self, series: TimeSeriesResult) -> list[tuple[Site, Floats]]:
        """The rated kvar that each of its units has on, by step of that run."""
        units = zip(self.unit_sites, self.installed.units, self.installed.numbers, strict=False)
        return [
            (site, series.bank_steps[:, number] * (unit.kvar / unit.steps))
            for site, unit, number in units
        ]


class RegulatorSetting(NamedTuple):
    """In volts on the PT's secondary."""

    vreg: float
    band: float
    r: float
    x: float


class Words(NamedTuple):
    """What the report calls a kind of action."""

    title: str
    """Of its work order."""
    label: str
    """On the map. The size of the bank that it leaves follows, or else the device's noun."""
    order: str
    description: str
    thing: str
    """The headline has 'retune 2 existing banks', or 'The plan retunes 2 existing banks'."""
    goes_into: bool = False
    """Whether its first element is the line that it is cut into."""
    work: Literal["settings", "pole", "cans"] = "pole"
    """What the crew does: key in settings, put up or take down equipment, or also bring cans."""
    gives_vars: bool = True
    """Whether it is marked on the charts of kvar along the feeder."""


class Key(NamedTuple):
    """What tells the actions of a study apart, and puts them in order."""

    subject: int
    """Its device or its site: devices are counted first. A plan has one action for each."""
    work: tuple[float, ...]
    """What is done there."""
    control: str = ""
    level: float = 0.0
    """With `control`: how the bank that it leaves is switched."""


class Action(ABC):
    """One job for a crew. Actions of one study compare by `key`, which checkpoints store.

    The search's model knows it by `fixed_kvar`, `takes_out`, `regulator_settings` and `curves`.
    The methods that take a `bank` are given the bank as the action leaves it, with its control.
    """

    kind: ClassVar[str]
    words: ClassVar[Words]

    bus: int
    """Where the equipment stands once the work is done, or stood if it is removed."""
    pole: int | None = None
    """The bus at which it puts up equipment, where no other action may."""
    installed_cost: float
    annual_cost: float
    price_names: tuple[str, ...] = ()
    """The study's settings that its cost comes from."""
    is_new = False
    """Whether it buys equipment, whose upkeep is part of `annual_cost`."""
    complications: float = 0
    """How many things about it a utility would accept only for a clear gain."""
    fixed_kvar: tuple[tuple[Units, float], ...] = ()
    """The rated kvar that it leaves always on."""
    takes_out: BankDevice | None = None
    """An existing bank that no longer runs as it does today."""
    takes_down = False
    """Whether that bank is gone from the feeder."""
    regulator_settings: Mapping[int, RegulatorSetting] = MappingProxyType({})
    """By place in `Circuit.regulators`."""
    curves: tuple[Curve, ...] = ()
    curtails: tuple[int, ...] = ()
    """In `Circuit.inverters`: those whose output it may cut."""
    splits: tuple[Split, ...] = ()
    """The lines that it cuts, to put a bus of its own there."""
    remembers = False
    """Whether it adds a control that hands more than a tap or a state on to the next step."""
    transformers: tuple[str, ...] = ()
    """The regulated ones that it adds."""

    def __init__(self, subject: int, *work: float, control: str = "", level: float = 0.0) -> None:
        self.subject, self.key = subject, Key(subject, work, control, level)
        self._hash = hash((subject, work, level, *control.encode()))  # the same in every process

    def _charge(self, study: Study, **amounts: float) -> None:
        """Price work on existing equipment: each of these prices of the study, so many times."""
        self.price_names = tuple(name for name, amount in amounts.items() if amount)
        self.installed_cost = sum(getattr(study, name) * n for name, n in amounts.items())
        self.annual_cost = self.installed_cost * capital_recovery(study)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Action) and self.key == other.key

    def __lt__(self, other: "Action") -> bool:
        return self.key < other.key

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.spec(None)})"

    @abstractmethod
    def elements(self, bank: Bank | None) -> tuple[str, ...]:
        """Its units, with their classes."""

    @abstractmethod
    def dss_lines(self, scripts: ScriptWriter, bank: Bank | None) -> list[str]:
        """Its part of banks.dss."""

    @abstractmethod
    def spec(self, bank: Bank | None, *, exact: bool = False) -> BankSpec | ActionSpec:
        """What reads back as this action. `exact` holds every setting of the bank's control."""

    @abstractmethod
    def summary(self, bank: Bank | None, place: str) -> str:
        """What to do, in one sentence. `place` is the name of its bus."""

    def among(self, plan: "Plan") -> "Action":
        """The same work, with what the user left open chosen to suit the rest of a stated plan."""
        return self

    def conflict(self, plan: "Plan") -> str:
        """Why it cannot be built with the rest of that plan. Empty if it can."""
        return ""

    def lowered_buses(self) -> list[int]:
        """Those at which it lets a regulator hold a lower voltage than today."""
        return []

    def resting_lines(self, place: float) -> list[str]:
        """Those that hold a tap of its own at that place in its band, from -1 to 1."""
        return []

    def failures(self, series: TimeSeriesResult) -> Iterable[str]:
        """How the run of the exported files shows that it does not act, but for its bank."""
        return ()

    def files(self) -> dict[str, str]:
        """What goes with its work order, by name."""
        return {}

    @property
    def doubt(self) -> str:
        """What the user has to confirm before the work is ordered. Empty if there is nothing."""
        return ""

    def settings(self, bank: Bank | None) -> list[SettingChange]:
        """The lines of its work order, but for those of a bank's control."""
        return []


def new_settings(rows: Iterable[tuple[str, str, str]]) -> list[SettingChange]:
    """Lines of a work order that have no old value, each from its name, value and unit."""
    return [SettingChange(element="", name=n, old="", new=v, unit=u) for n, v, u in rows]


_KEY = attrgetter("key")
Plan = tuple[Action, ...]
"""Sorted, so that changes to existing equipment come before new banks."""


def as_plan(actions: Iterable[Action]) -> Plan:
    return tuple(sorted(actions, key=_KEY))


def plus(plan: Plan, *actions: Action) -> Plan:
    return as_plan((*plan, *actions))


def minus(plan: Plan, *actions: Action) -> Plan:
    keys = [action.key for action in actions]
    return tuple(action for action in plan if action.key not in keys)


def installed_cost(plan: Plan) -> float:
    return sum(action.installed_cost for action in plan)


def annual_cost(plan: Plan) -> float:
    return sum(action.annual_cost for action in plan)
