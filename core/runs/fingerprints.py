"""A digest of all that decides a plan, by which stored work is known to be up to date."""

from dataclasses import replace
from pathlib import Path

from varplan.core.runs.manifest import sha256
from varplan.models.inputs import Inputs
from varplan.models.version import varplan_version


def fingerprint(inputs: Inputs) -> str:
    """It outlasts a move of the files, and other `workers`. A new varplan changes it."""
    study, case = inputs.study, inputs.case
    placeless = study.with_files(dict.fromkeys(study.files, Path()))
    settings = placeless.model_dump_json(exclude={"case", "workers"})
    model = [sorted(map(sha256, part.files.values())) for part in (case, *inputs.scripts)]
    prices = inputs.prices and replace(inputs.prices, warnings=())
    # How the profile was read, and the warnings, name its file.
    profile = inputs.profile and vars(inputs.profile) | {"reading": "", "warnings": ()}
    limits = sorted(case.voltage_limits.items())
    parts = varplan_version(), settings, model, limits, inputs.catalog, profile, prices
    return sha256(ascii(parts).encode())
