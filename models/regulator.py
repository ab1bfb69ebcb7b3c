"""A regulator's control, as the engine describes it."""

from typing import NamedTuple


class Regulator(NamedTuple):
    """An enabled RegControl on a Transformer. Volts are on the secondary of its PT."""

    name: str
    transformer: str
    winding: int
    """The one that it measures."""
    tap_winding: int
    vreg: float
    band: float
    pt_ratio: float
    ct_primary_a: float
    r: float
    """With `x`: line-drop compensation, in volts at the CT's rated current."""
    x: float
    remote_bus: str
    """Where it measures, if not at its own winding."""
    pt_phase: int
    """0 if it takes the highest or the lowest phase."""
    min_tap: float
    max_tap: float
    tap_count: int
    on_defaults: bool
    """The model gives it no set point."""
    locks: tuple[str, ...] = ()
    """Why no plan may change it."""

    @property
    def tap_step(self) -> float:
        return (self.max_tap - self.min_tap) / max(self.tap_count, 1)
