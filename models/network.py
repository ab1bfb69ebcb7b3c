"""A balanced bus-branch network, as power flow programs describe one."""

from dataclasses import dataclass, field
from enum import Enum
from math import inf

NO_LIMITS = -inf, inf


class BusKind(Enum):
    """What the power flow holds fixed at a bus. The values are MATPOWER's codes."""

    PQ = 1
    PV = 2
    SLACK = 3
    ISOLATED = 4


@dataclass(frozen=True)
class Bus:
    """A row of the bus table. Powers are totals of the three phases."""

    number: int
    kind: BusKind = BusKind.PQ
    load_mw: float = 0.0
    load_mvar: float = 0.0
    shunt_mw: float = 0.0
    """Drawn at 1 pu."""
    shunt_mvar: float = 0.0
    """Delivered at 1 pu, so a capacitor is positive."""
    base_kv: float = 0.0
    """Line to line. Zero where the case does not say."""
    angle_deg: float = 0.0
    """Held at a slack bus. Elsewhere it is only a first guess."""
    name: str = ""
    line: int = field(default=0, compare=False)
    """Of the user's file, or zero."""
    limits_pu: tuple[float, float] | None = None
    """The lowest and highest voltage allowed, where the case says."""


@dataclass(frozen=True)
class Generator:
    """A generating unit. A bus may have several."""

    bus: int
    output_mw: float = 0.0
    output_mvar: float = 0.0
    """Held on a PQ bus. Elsewhere it is only a first guess."""
    setpoint_pu: float = 1.0
    """Held on a PV or slack bus."""
    in_service: bool = True
    line: int = field(default=0, compare=False)
    limits_mvar: tuple[float, float] = NO_LIMITS
    """The least and the most that it gives on a PV bus."""


@dataclass(frozen=True)
class NetworkBranch:
    """A pi section, behind an ideal transformer at its from end."""

    from_bus: int
    to_bus: int
    r_pu: float
    x_pu: float
    b_pu: float = 0.0
    """The charging of both ends together."""
    tap_pu: float = 0.0
    """Zero for a line."""
    shift_deg: float = 0.0
    rating_mva: float = 0.0
    """Zero for a branch with no rating."""
    in_service: bool = True
    line: int = field(default=0, compare=False)

    @property
    def ratio(self) -> float:
        return self.tap_pu or 1.0


@dataclass(frozen=True)
class Network:
    """A whole case, as read. Impedances are in per unit of `base_mva`."""

    name: str
    base_mva: float
    buses: tuple[Bus, ...]
    generators: tuple[Generator, ...]
    branches: tuple[NetworkBranch, ...]
    title: str = ""
    file: str = ""
    """The user's file, as messages name it. Empty for a built-in case."""
    warnings: tuple[str, ...] = ()

    def place(self, line: int = 0) -> str:
        """How a message about this network begins."""
        source = self.file or self.name
        return f"{source}, line {line}" if line else source
