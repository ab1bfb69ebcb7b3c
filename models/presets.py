"""The settings that each preset stands for. A setting that the user gives overrides them."""

from collections.abc import Mapping
from typing import Any

_CLASSIC: dict[str, Any] = {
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

_UTILITY: dict[str, Any] = {
    "horizon": "auto",
    "mode": "mixed",
    "max_steps": 1,
    "max_operations": 4,
    "sites": "buildable",
    "existing": "optimize",
    "regulators": "optimize",
    "voltage_at": "service",
    "voltage_standard": "auto",
    "limits": "repair",
    "overloads": "no-worse",
    "maintenance_rate": 0.02,
    "checks": {
        "enforce": (
            "voltage-step",
            "bank-voltage",
            "leading-pf",
            "back-to-back",
            "load-sensitivity",
            "regulator-band",
            "tap-changes",
        )
    },
}


def preset_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the preset that `given` names, less any that its other settings rule out."""
    if given.get("preset") == "classic":
        return {k: v for k, v in _CLASSIC.items() if k != "sizes" or not given.get("catalog")}
    if given.get("preset") != "utility":
        return {}
    frozen = given.get("controls") == "frozen"
    return _UTILITY | ({"existing": "keep", "regulators": "keep"} if frozen else {})
