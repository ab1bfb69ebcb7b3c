"""The standard ratios of the PTs and CTs that a line control is connected to."""

import math

SECONDARY_V = 120.0
_PT_RATIOS = (1, 2, 2.4, 2.5, 3, 4, 5, 20, 35, 40, 55, 60, 63.5, 66.4, 70, 100, 104, 110, 115, 120)
_PT_RATIOS_HIGH = (160, 166, 175, 200, 300, 350, 600, 700, 1000, 1200, 2000)
_CT_PRIMARY_A = (25, 50, 100, 150, 200, 300, 400, 600, 800, 1200, 1500, 2000, 3000, 4000, 5000)
_CT_SECONDARY_A = 5


def pt_ratio(primary_v: float) -> float:
    """The standard ratio that gives nearest 120 V, or the exact one if none is within a tenth."""
    exact = primary_v / SECONDARY_V
    nearest = min((*_PT_RATIOS, *_PT_RATIOS_HIGH), key=lambda ratio: abs(math.log(ratio / exact)))
    return nearest if abs(nearest / exact - 1) < 0.1 else float(f"{exact:.3g}")


def ct_ratio(peak_a: float) -> float:
    """Of the smallest standard CT that carries the peak with a fifth to spare."""
    rating = next((a for a in _CT_PRIMARY_A if a >= 1.2 * peak_a), 1e3 * math.ceil(peak_a / 800))
    return rating / _CT_SECONDARY_A
