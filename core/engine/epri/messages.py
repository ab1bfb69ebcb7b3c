"""What passes between varplan and the process of EPRI's engine."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # it brings SciPy, which that process need not wait for
    from varplan.models.circuit import Complexes, Flags, Floats, Ints


@dataclass(frozen=True)
class Replay:
    """Load a script that lacks its closing Solve, and solve each step that it sets up."""

    script: str
    node_names: tuple[str, ...]
    """As BUS.NODE, in the order of the admittance matrix. The first is the ground."""
    node: Ints
    other_node: Ints
    """Voltages are read between `node` and this. Both index `node_names`."""
    dead_below_v: Floats
    """A lower voltage is that of a node which protection has cut off, and is not counted."""
    capacitors: tuple[str, ...] = ()
    """Those whose states are recorded."""
    unsettled_hours: tuple[float, ...] = ()
    """Steps that the run itself reports as hunting or rough. The extremes leave them out."""
    lead_in_rounds: int = 0
    """Times that the horizon is solved first, only to leave the controls where they settle."""


@dataclass(frozen=True)
class Replayed:
    """Arrays run over steps, except the voltages, which run over `Replay.node`."""

    engine: str
    remark: str
    """The last fault that it met in loading, and passed over."""
    step_h: float | None
    """None for a snapshot."""
    loss_kw: Floats
    source_kva: Complexes
    counted: Flags
    """False at the `unsettled_hours`."""
    lowest_v: Floats
    highest_v: Floats
    closed: Flags
    """By step and `Replay.capacitors`: whether any of it is in service."""


@dataclass(frozen=True)
class Refusal:
    """The engine did not load the script, or did not solve a step."""

    engine: str
    reason: str
    """It follows the words "EPRI's engine"."""
