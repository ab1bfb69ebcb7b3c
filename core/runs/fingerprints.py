"""A digest of all that decides a plan, by which stored work is known to be up to date."""

from typing import Any

from pydantic import BaseModel

from varplan.core.runs.manifest import sha256
from varplan.models.inputs import Inputs
from varplan.models.version import varplan_version

# The fields of format 1's first release. A later field counts only when it is not at its default,
# so that a new setting does not by itself make stored work look changed. Never add to these.
_FIRST_FIELDS = {
    "Study": """format_version case preset objective energy_price demand_price loss_factor
        discount_rate life_years currency catalog bank_cost kvar_cost switch_cost controller_cost
        budget sizes max_banks candidates exclude pin banks single_phase existing mode control
        target_pf max_steps max_operations horizon profile date_order load_levels controls limits
        vmin vmax min_pf search seed workers time_limit max_solves thorough genetic checks""",
    "GeneticSettings": """population generations crossover_rate mutation_rate elitism selection
        tournament_size crossover first_population infeasible penalty crowding stagnation
        min_diversity stop_at_kw""",
    "CheckSettings": """max_voltage_step_pct resonance_margin max_bank_voltage_pct min_leading_pf
        light_load_pct back_to_back_m min_kept_frozen_pct min_kept_off_load_pct
        max_source_energy_rise_pct enforce""",
    "BankSpec": "bus kvar mode steps",
}
_PROFILE_FIELDS = "kw_multipliers kvar_multipliers step_minutes start peak_kw peak_kvar"


def fingerprint(inputs: Inputs) -> str:
    """It outlasts a move of the files, and other `workers`. A new varplan changes it."""
    study, case = inputs.study, inputs.case
    places = dict.fromkeys(("case", "catalog", "profile", "workers"), True)
    settings = study.model_dump_json(exclude=_later_defaults(study) | places)
    model = sorted((name, sha256(content)) for name, content in case.files.items())
    profile = None
    if inputs.profile:
        # The measurements themselves matter only to an allocation.
        names = vars(inputs.profile) if study.allocate else _PROFILE_FIELDS.split()
        profile = {name: getattr(inputs.profile, name) for name in names}
        profile.pop("reading", None)
        profile["warnings"] = ()
    parts: tuple[object, ...] = varplan_version(), settings, model, inputs.catalog, profile
    if study.voltage_standard and case.voltage_limits:
        parts += (sorted(case.voltage_limits.items()),)
    return sha256(ascii(parts).encode())


def _later_defaults(value: object) -> dict[Any, Any]:
    """What to leave out of `value`, in the form of pydantic's `exclude`."""
    if isinstance(value, tuple):
        return {n: inner for n, item in enumerate(value) if (inner := _later_defaults(item))}
    if not isinstance(value, BaseModel):
        return {}
    first, fields = _FIRST_FIELDS.get(type(value).__name__, "").split(), type(value).model_fields
    left_out = {
        name: (name not in first and item == fields[name].default) or _later_defaults(item)
        for name, item in value
    }
    return {name: what for name, what in left_out.items() if what}
