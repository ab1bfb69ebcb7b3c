"""OpenDSS's words for what existing regulators and new ones have in common."""

from varplan.core.feeder.export import word

_FINE_TAPS = 1600
_FINE_BAND_PU = 1e-3


def resting_lines(
    transformer: str,
    winding: int,
    control: str,
    volts: float,
    reverse_volts: float | None,
    base_v: float,
    depth: int,
) -> list[str]:
    """Lines that make a tap move smoothly, and hold those volts, or the others in reverse flow.

    A tap may rest anywhere in its band, and one simulation shows only where it happened to.
    Only `cogen` has `reverse_volts`: held so finely on its source side, a tap would run to its end.
    Those nearer the source, by their `depth` in buses, move first: in step, they would overshoot.
    """
    band = f"band={_FINE_BAND_PU * base_v:.6g}"
    reverse = "" if reverse_volts is None else f" revvreg={reverse_volts:.10g} rev{band}"
    return [
        f"Edit {word(transformer)} wdg={winding} numtaps={_FINE_TAPS}",
        f"Edit {word(control)} vreg={volts:.10g} delay={1 + depth / 1e4:g}"
        f" maxtapchange={_FINE_TAPS} {band}{reverse}",
    ]


def reverse_settings(mode: str, vreg: float, band: float) -> str:
    """A RegControl's properties for a mode. It holds the same voltage whichever way power flows."""
    flags = {
        "reversible": mode in ("reversible", "neutral"),
        "revneutral": mode == "neutral",
        "cogen": mode == "cogen",
    }
    text = "".join(f" {name}={'yes' if on else 'no'}" for name, on in flags.items())
    return text + f" revvreg={vreg:.10g} revband={band:.10g}" * (mode in ("reversible", "cogen"))
