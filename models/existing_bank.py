"""The model's own capacitors and their controls, as the engine runs them."""

from typing import Literal, NamedTuple

Connection = Literal["wye", "delta", "ungrounded-wye"]


class BankControl(NamedTuple):
    """An enabled CapControl, with the settings that are in force, in OpenDSS's units."""

    name: str
    type: str
    """current, voltage, kvar, time, pf or follow."""
    element: str
    """The monitored element. Empty for the bank's own terminals."""
    terminal: int
    on_setting: float
    off_setting: float
    pt_ratio: float
    ct_ratio: float
    delays_s: tuple[float, ...]
    off_delays_s: tuple[float, ...]
    """With `delays_s`: one for each step, where a bank's steps have controls of their own."""
    reclose_block_s: float
    pt_phase: str
    ct_phase: str
    """With `pt_phase`: A, B or C; or highest, lowest or average. Empty if not known."""
    least_kvar: float | None
    """Under pf control, the lagging kvar that it needs to close."""
    override_v: tuple[float, float] | None
    """Secondary volts below which it closes, and above which it opens."""
    override_bus: str = ""
    """Where the override senses, if not at `element`."""
    signal: str = ""
    """The Loadshape that it follows."""
    on_defaults: bool = False
    """No ON or OFF setting of the model's is in force."""
    ignores_settings: bool = False
    """The model gives a pf control a setting before its type, and the engine drops that."""


class ExistingBank(NamedTuple):
    """A shunt Capacitor element of the model."""

    name: str
    bus: int
    nodes: tuple[int, ...]
    kvar: float
    """What its capacitance gives at its rated `kv`, with every step on."""
    kv: float
    steps: int
    connection: Connection
    controls: tuple[BankControl, ...]
    units: tuple[tuple[int, int], ...]
    """The two nodes that each phase's unit lies between."""
    unit_kv: float
    """The rated voltage across one unit."""
    stated_kvar: float | None
    """What the model says of its size. None if it gives microfarads."""
    series_ohms: complex
    """R and XL of each step, inside the element."""
    by_matrix: bool
    """It is given by a matrix, so its phases may differ."""
    reactors: tuple[str, ...]
    """Tuning and neutral reactors that serve this bank alone."""
    switches: tuple[str, ...]
    """The SwtControls that open and close it."""
    far_end_open: bool
    """The model, or a SwtControl, may have its second terminal open."""
    locks: tuple[str, ...]
    """Why no plan may change it."""

    @property
    def delta(self) -> bool:
        return self.connection == "delta"

    @property
    def is_filter(self) -> bool:
        return bool(self.series_ohms.imag or self.reactors)

    @property
    def element(self) -> str:
        """Its name without the class."""
        return self.name.partition(".")[2]

    @property
    def operators(self) -> tuple[str, ...]:
        """The controls that can open it, with their classes."""
        return (*(control.name for control in self.controls), *self.switches)

    @property
    def element_names(self) -> tuple[str, ...]:
        """All that goes when the bank is removed, with classes."""
        return (*self.operators, self.name, *self.reactors)


def phase_letter(phase: int) -> str:
    return "ABC"[phase - 1] if 1 <= phase <= 3 else str(phase)
