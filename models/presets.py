"""The settings that each preset stands for. A setting that the user gives overrides them.

`utility` names the defaults of `Study`, so it has no table here.
"""

from collections.abc import Mapping
from typing import Any

_PEAK: dict[str, Any] = {
    "horizon": "snapshot",
    "seasons": "ignore",
    "generator_limits": "ignore",
    "meter": "source",
    "mode": "fixed",
    "max_steps": 4,
    "max_operations": None,
    "sites": "all",
    "existing": "keep",
    "regulators": "keep",
    "max_regulators": 0,
    "voltage_at": "all",
    "voltage_standard": None,
    "limits": "no-worse",
    "margin": "none",
    "overloads": None,
    "maintenance_rate": 0.0,
    "checks": {"enforce": ()},
}

_CLASSIC: dict[str, Any] = _PEAK | {
    "sizes": (50, 100, 150),
    "bank_cost": 0.0,
    "kvar_cost": 21.412,  # 1070.60 for each unit of 50 kvar
    "max_banks": 1,
    "limits": "off",
    "search": "genetic",
    "genetic": {
        "population": 12,
        "generations": 100,
        "first_population": "random",
        "selection": "roulette",
        "crossover": "one-point",
        "crossover_rate": 0.8,
        "mutation_rate": 0.2,
        "elitism": 1,
    },
}


def preset_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the preset that `given` names, less any that its other settings rule out."""
    if given.get("preset") == "classic":
        return {k: v for k, v in _CLASSIC.items() if k != "sizes" or not given.get("catalog")}
    if given.get("preset") == "peak":
        return _PEAK
    return {"existing": "keep", "regulators": "keep"} if given.get("controls") == "frozen" else {}
