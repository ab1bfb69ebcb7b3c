"""A regulator's control, as the engine describes it."""

from typing import Literal, NamedTuple

USUAL_TAP_STEP = 0.00625
REVERSE_WORDS = {
    "none": "goes on regulating the load side",
    "reversible": "regulates the source side",
    "cogen": "regulates the load side, as for cogeneration",
    "neutral": "runs to neutral",
}


class Setting(NamedTuple):
    """One line of a control's settings sheet."""

    name: str
    value: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name}: {self.value} {self.unit}".strip()


class Regulator(NamedTuple):
    """An enabled RegControl, with the values that act. Volts are on the secondary of its PT."""

    name: str
    transformer: str
    winding: int
    """The one that it measures."""
    tap_winding: int
    vreg: float
    band: float
    pt_ratio: float
    """Of the PT at `remote_bus`, if it has one."""
    ct_primary_a: float
    r: float
    """With `x`: line-drop compensation, in volts at the CT's rated current.

    Both are 0 where the engine ignores them: with a `remote_bus`, or with `z`.
    """
    x: float
    z: float
    """Compensation by magnitudes alone: it holds |V| - z |I| / `ct_primary_a`."""
    remote_bus: str
    """Where it measures, if not at its own winding."""
    pt_nodes: tuple[tuple[int, int], ...]
    """By phase, the two nodes that its PT is between. At a remote bus there is one pair."""
    pt_phase: int | Literal["max", "min"]
    """The pair that it measures, counted from 1, or the highest or the lowest."""
    limit_v: float
    """It lowers the tap whenever its own winding is above this. 0 if there is no limit."""
    reverse: Literal["", "reversible", "cogen", "neutral"]
    """What it does when power flows back. All but "" leave `vreg` and `band` unused then."""
    reverse_vreg: float
    reverse_band: float
    min_tap: float
    max_tap: float
    tap_count: int
    moves: bool
    """False for a fixed tap."""
    on_defaults: bool
    """The model gives it no set point."""
    others: tuple[Setting, ...]
    """The settings in force that no plan changes, where they are not OpenDSS's defaults."""
    locks: tuple[str, ...]
    """Why no plan may change it."""
    delay_s: float = 15.0
    stated: frozenset[str] = frozenset()
    """The properties that the model sets, in lower case."""

    @property
    def tap_step(self) -> float:
        """Of the ratio. A fixed tap with no range is counted in the usual steps."""
        step = (self.max_tap - self.min_tap) / self.tap_count if self.tap_count > 0 else 0
        return step if step > 0 else USUAL_TAP_STEP

    @property
    def takes_r_and_x(self) -> bool:
        return not self.remote_bus and not self.z
