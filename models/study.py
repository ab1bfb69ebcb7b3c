"""Every setting of a study, declared once: the study file and the flags both come from here."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from varplan.models.actions import ActionSpec
from varplan.models.bank import (
    BankMode,
    BankSpec,
    ControlType,
    LineControl,
    NonNegative,
    Positive,
    Record,
    first_fault,
)
from varplan.models.errors import InputError
from varplan.models.presets import preset_settings
from varplan.models.scenarios import ScenarioSpec

FORMAT_VERSION = 2
_BAND = 0.95, 1.05

CheckName = Literal[
    "voltage-step",
    "resonance",
    "bank-voltage",
    "leading-pf",
    "back-to-back",
    "tap-dependence",
    "load-sensitivity",
    "source-energy",
    "regulator-band",
    "tap-changes",
    "unbalance",
    "harmonics",
]
SearchName = Literal["memetic", "genetic", "exhaustive"]


def _listed(value: object) -> object:
    """Let 'a,b,c' or a single value stand for a list."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    return [value] if isinstance(value, int | float) else value


def _bank(value: object) -> object:
    try:
        return BankSpec.parse(value) if isinstance(value, str) else value
    except InputError as error:
        raise ValueError(str(error)) from None


def _action(value: object) -> object:
    try:
        return ActionSpec.parse(value) if isinstance(value, str) else value
    except InputError as error:
        raise ValueError(str(error)) from None


Listed = BeforeValidator(_listed)
Name = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
Banks = Annotated[tuple[Annotated[BankSpec, BeforeValidator(_bank)], ...], Listed]
Actions = Annotated[tuple[Annotated[ActionSpec, BeforeValidator(_action)], ...], Listed]
Names = Annotated[tuple[Name, ...], Listed]
Checks = Annotated[
    tuple[CheckName, ...],
    Listed,
    AfterValidator(lambda names: tuple(name for name in get_args(CheckName) if name in names)),
]
Share = Annotated[float, Field(ge=0, le=1)]
Spread = Annotated[float, Field(ge=0, le=0.5)]
PowerFactor = Annotated[float, Field(ge=0.5, le=1)]
Count = Annotated[int, Field(ge=1)]


class LoadLevel(Record):
    multiplier: NonNegative
    hours: Annotated[int, Field(ge=1, le=8784)]


class GeneticSettings(Record):
    """The [genetic] table. It governs both the `genetic` and the `memetic` search."""

    population: int = Field(30, ge=2, le=100_000, description="Plans in each generation.")
    generations: Annotated[int, Field(ge=0)] | None = Field(
        None, description="Stop after this many generations. Default: 40 for genetic."
    )
    crossover_rate: Share = Field(0.8, description="Chance that two parents are crossed.")
    mutation_rate: Share = Field(0.4, description="Chance that a child is mutated.")
    elitism: int = Field(2, ge=0, description="Best plans that always survive.")
    selection: Literal["roulette", "tournament"] = Field(
        "tournament", description="How parents are chosen."
    )
    tournament_size: Count = 3
    crossover: Literal["one-point", "two-point", "uniform"] = Field(
        "two-point", description="How parents are crossed."
    )
    first_population: Literal["random", "stratified", "greedy"] | None = Field(
        None, description="How the first plans are made. Default: greedy for memetic, else random."
    )
    infeasible: Literal["penalty", "repair", "rejection"] = Field(
        "penalty", description="What happens to a plan that breaks a limit."
    )
    penalty: Literal["linear", "quadratic", "logarithmic"] = "linear"
    crowding: bool = Field(False, description="A child replaces only the plan most like it.")
    stagnation: Count | None = Field(
        None, description="Stop after this many generations with no better plan."
    )
    min_diversity: Share | None = None
    stop_at_kw: Positive | None = Field(
        None, description="Stop when a plan within the limits loses at most this many kW."
    )


class CheckSettings(Record):
    """The [checks] table. A check that fails is a warning, unless it is enforced."""

    max_voltage_step_pct: Positive = Field(3.0, description="Voltage step when a step operates.")
    resonance_margin: NonNegative = Field(
        0.3, description="Least distance of a resonance from harmonics 5, 7, 11 and 13."
    )
    max_bank_voltage_pct: Positive = Field(110.0, description="Of a bank's rated voltage.")
    min_leading_pf: PowerFactor = Field(0.98, description="Lowest leading source power factor.")
    light_load_pct: Positive = Field(30.0, le=100, description="A snapshot's light load.")
    back_to_back_m: NonNegative = Field(
        150.0, description="Least line between two banks, if one switches."
    )
    min_kept_frozen_pct: float = Field(90.0, description="Of the loss saving, with taps held.")
    min_kept_off_load_pct: float = Field(60.0, description="Of the gain, at load ±10%.")
    max_source_energy_rise_pct: float = Field(0.0, description="Rise in energy from the source.")
    max_tap_changes: Count = Field(50, description="Most tap changes of a regulator in a day.")
    max_unbalance_pct: Positive = Field(2.0, description="Voltage unbalance at a primary bus.")
    load_thd_pct: NonNegative = Field(
        3.0, le=100, description="Current distortion of the loads that state no spectrum."
    )
    enforce: Checks = Field(
        (
            "voltage-step",
            "bank-voltage",
            "leading-pf",
            "back-to-back",
            "load-sensitivity",
            "regulator-band",
            "tap-changes",
            "unbalance",
            "harmonics",
        ),
        description="More checks that a plan must pass, besides those of the preset.",
    )
    """In a `Study`, every check that is enforced: the preset's too, and none that is waived."""
    waive: Checks = Field((), description="Checks that a plan need not pass.")


class Spreads(Record):
    """The [margin] table: how far a day may be from the study's, either way."""

    load: Spread = 0.05
    phase: Spread = 0.05
    """Of each phase's load, on top of that."""
    kvar: Spread = 0.10
    source_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.005


class Study(Record):
    """What to plan for. Only `case` is needed."""

    format_version: Literal[2] = 2
    case: str = Field(min_length=1)
    preset: Literal["utility", "peak", "classic"] = Field(
        "utility",
        description="A plan to build, fixed banks at one peak, or the textbook IEEE 14 experiment.",
    )

    objective: Literal["cost", "losses", "energy"] = Field("cost", description="What to minimise.")
    energy_price: NonNegative = Field(0.075, description="Per kWh.")
    demand_price: NonNegative = Field(95.0, description="Per kW-year of peak.")
    prices: Path | None = Field(None, description="The price of energy by time, as a table.")
    demand_billing: Literal["yearly", "monthly"] = Field(
        "yearly", description="The peaks on which the demand price falls."
    )
    billed_pf: PowerFactor | None = Field(
        None, description="The power factor at the meter beyond which vars are billed."
    )
    kvarh_price: NonNegative | None = Field(None, description="Per kvarh beyond that.")
    reactive_tariff: Literal["kvarh", "brazil", "demand"] = "kvarh"
    """Vars either way; lagging by day and leading at night; or billed demand raised."""
    retail_price: NonNegative | None = Field(None, description="What customers pay per kWh.")
    loss_factor: Share = Field(0.3, description="A snapshot's mean loss over its peak loss.")
    discount_rate: Share = Field(0.08, description="Per year, such as 0.08.")
    life_years: int = Field(20, ge=1, le=200, description="A bank's service life.")
    currency: str = Field("$", max_length=20, description="The label for money.")
    catalog: Path | None = Field(None, description="A table of sizes and costs.")
    bank_cost: NonNegative = Field(3000.0, description="To install a bank, with no catalogue.")
    kvar_cost: NonNegative = Field(9.0, description="Added per kvar, with no catalogue.")
    switch_cost: NonNegative = Field(1200.0, description="Added per switched step.")
    controller_cost: NonNegative = Field(2000.0, description="Added per automatic bank.")
    pad_mount_cost: NonNegative = Field(
        12000.0, description="Added for a bank on cable, with --sites buildable."
    )
    retune_cost: NonNegative = Field(2000.0, description="New settings for an existing bank.")
    new_control_cost: NonNegative = Field(3500.0, description="A new control for an existing bank.")
    move_cost: NonNegative = Field(4000.0, description="To move a bank to another pole.")
    resize_cost: NonNegative = Field(2000.0, description="To resize a bank, besides added kvar.")
    remove_cost: NonNegative = Field(2000.0, description="To take a bank down.")
    regulator_cost: NonNegative = Field(500.0, description="New settings at a regulator site.")
    new_regulator_cost: NonNegative = Field(
        75000.0, description="A new three-phase regulator. One phase costs a third."
    )
    inverter_cost: NonNegative = Field(300.0, description="New settings for one inverter.")
    seasonal_visit_cost: NonNegative = Field(150.0, description="To switch a bank by hand, once.")
    maintenance_rate: Share = Field(
        0.02, description="Yearly upkeep, as a share of a new bank's installed cost."
    )
    kva_value: NonNegative = Field(0.0, description="Per kVA-year released at the source's peak.")
    budget: NonNegative | None = Field(None, description="A cap on the installed cost.")

    sizes: Annotated[tuple[Positive, ...], Listed, Field(min_length=1)] | None = Field(
        None, description="Bank sizes in kvar, such as 150,300,600. Default: to suit the case."
    )
    max_banks: int = Field(4, ge=0, le=200, description="At most this many new banks.")
    candidates: Annotated[tuple[Name, ...], Listed, Field(min_length=1)] | None = Field(
        None, description="Buses, as a,b,c or a file. Default: three-phase primary buses."
    )
    sites: Literal["all", "buildable"] = Field(
        "buildable", description="Which buses are candidates when none are named."
    )
    exclude: Names = Field(
        (), description="Buses to leave out, by name or pattern, such as 671,sub*."
    )
    pin: Banks = Field((), description="A bank already decided, as BUS:KVAR[:MODE]. Repeatable.")
    banks: Banks | None = None
    """If given, this plan is judged and there is no search."""
    actions: Actions = Field(
        (), description="A change already decided, such as regulator:reg1:vreg=121. Repeatable."
    )
    single_phase: bool = Field(False, description="Allow one-phase banks on laterals.")
    existing: Literal["keep", "remove", "optimize"] = Field(
        "optimize", description="Keep existing banks, plan without them, or retune and move them."
    )
    regulators: Literal["keep", "optimize"] = Field(
        "optimize", description="Whether regulator and tap-changer settings may change."
    )
    max_regulators: int = Field(1, ge=0, le=6, description="At most this many new line regulators.")
    inverters: Literal["keep", "optimize"] = Field(
        "keep", description="Whether the settings of PV and storage inverters may change."
    )
    lock: Names = Field((), description="Equipment that stays as it is, by name or pattern.")
    mode: BankMode | Literal["mixed"] = Field("mixed", description="How new banks are switched.")
    control: LineControl | None = Field(
        None, description="What switches automatic banks. Default: whichever serves best."
    )
    target_pf: PowerFactor | None = Field(None, description="Under pf control. Default: 0.92.")
    max_steps: int = Field(1, ge=1, le=12, description="Most steps in an automatic bank.")
    max_operations: Count | None = Field(4, description="Most operations of a bank in a day.")

    horizon: Literal["snapshot", "daily", "yearly", "auto"] = Field(
        "auto", description="One load level, the model's own shapes, or the best at hand."
    )
    profile: Path | None = Field(None, description="A load profile, in place of the shapes.")
    date_order: Literal["day-first", "month-first", "year-first"] | None = Field(
        None, description="For a profile whose dates can be read in several ways."
    )
    columns: Names = Field((), description="A profile's columns, as time=A,kw=B,kvar=C.")
    leave_out: Names = Field(
        (),
        description="START/END times, or keep-spikes, keep-transfers, keep-outages, keep-gaps.",
    )
    encoding: str | None = Field(None, description="The code page of files that are not Unicode.")
    generator_limits: Literal["hold", "ignore"] = Field(
        "hold", description="The reactive limits of a CDF or MATPOWER case's generators."
    )
    allocate: bool | None = Field(
        None,
        description="Scale the loads to the meter. Default: on for a profile in physical units.",
    )
    seasons: Literal["estimate", "ignore"] = Field(
        "estimate", description="Whether to allow for the seasons that the load studied lacks."
    )
    meter: str | None = Field(
        None,
        description=(
            "The feeder's head, such as Line.head, Transformer.sub:2 or source. Default: the"
            " model's EnergyMeter, if it has just one."
        ),
    )
    fixed_loads: Names = Field((), description="Loads that --allocate leaves alone, or patterns.")
    load_levels: Annotated[tuple[LoadLevel, ...], Field(max_length=100)] = ()
    scenario: Annotated[tuple[ScenarioSpec, ...], Listed, Field(max_length=20)] = Field(
        (), description="An emergency to serve too: commands that follow the model. Repeatable."
    )
    growth: Annotated[float, Field(ge=-0.1, le=0.25)] | None = Field(
        None, description="Yearly growth of the load, such as 0.02."
    )
    years: Annotated[int, Field(ge=1, le=50)] | None = Field(
        None, description="The years to plan for. Default: 10, with growth or a lasting change."
    )
    controls: Literal["live", "frozen"] = Field(
        "live", description="Frozen holds taps and existing banks as in the base snapshot."
    )

    limits: Literal["no-worse", "strict", "off", "repair"] = Field(
        "repair", description="How voltage limits are enforced."
    )
    margin: Literal["normal", "none"] | Spreads = Field(
        "normal", description="Whether a plan must also hold on days a little unlike the study's."
    )
    violation_price: NonNegative = Field(
        50.0, description="Under --limits repair: per kW-year of load served outside the limits."
    )
    overloads: Literal["no-worse", "strict", "off"] | None = Field(
        "no-worse", description="How thermal limits are enforced."
    )
    voltage_at: Literal["all", "service"] = Field(
        "service", description="The nodes that voltage limits apply to."
    )
    voltage_standard: Literal["ansi", "prodist", "en50160", "auto"] | None = Field(
        "auto", description="Limits by voltage level. auto is ansi, or a bus-branch case's own."
    )
    vmin: Annotated[float, Field(gt=0, lt=2)] | None = Field(
        None, description="Lowest voltage, per unit. Default: the standard's, or 0.95."
    )
    vmax: Annotated[float, Field(gt=0, le=2)] | None = Field(
        None, description="Highest voltage, per unit. Default: the standard's, or 1.05."
    )
    min_pf: PowerFactor | None = Field(None, description="Lowest power factor at the meter.")

    search: SearchName = Field("memetic", description="The search method.")
    seed: int = Field(1, ge=0, lt=2**63, description="The same seed gives the same plan.")
    workers: Annotated[int, Field(ge=1, le=256)] | None = Field(
        None, description="Engine processes. Default: more than one only where it pays."
    )
    time_limit: Positive | None = Field(None, description="Seconds of search at most.")
    max_solves: Count | None = Field(None, description="OpenDSS solutions of search at most.")
    thorough: bool = Field(
        False, description="Solve the saving curve and each bank's contribution at every step too."
    )

    genetic: GeneticSettings = GeneticSettings()
    checks: CheckSettings = CheckSettings()

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        usual = {"checks": {"enforce": CheckSettings().enforce}} if "checks" in given else {}
        return merged(usual | preset_settings(given), given)

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if problems := conflicts(dict(self)):
            raise ValueError("\n".join(problems))
        return self

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Unlike pydantic's own, it validates. Raises InputError."""
        values = {**dict(super().model_copy(deep=deep)), **(update or {})}
        try:
            return self.model_validate(values)
        except ValidationError as error:
            raise InputError(first_fault(error)) from None

    def settled(self, sizes: tuple[float, ...]) -> "Study":
        """With the defaults that depend on the case or on other settings written out."""
        genetic, memetic = self.genetic, self.search == "memetic"
        open_ended = memetic or genetic.stagnation or genetic.min_diversity is not None
        unbounded = genetic.generations is None and not open_ended
        filled = {
            "first_population": genetic.first_population or ("greedy" if memetic else "random"),
            "generations": 40 if unbounded else genetic.generations,
        }
        return self.model_copy(
            update={"sizes": sizes, "genetic": genetic.model_copy(update=filled)}
        )

    @property
    def band(self) -> tuple[float, float]:
        """The voltage limits, per unit, where no standard sets them."""
        return self.vmin or _BAND[0], self.vmax or _BAND[1]

    @property
    def spreads(self) -> Spreads | None:
        if isinstance(self.margin, Spreads):
            return self.margin
        return Spreads() if self.margin == "normal" else None

    @property
    def bills_supply(self) -> bool:
        """Whether energy and demand are priced on all that is drawn, and not on losses alone."""
        return self.objective == "energy" or self.retail_price is not None

    @property
    def last_year(self) -> int:
        """Of those that are planned for, counted from 0 for today."""
        firsts = [spec.from_year for spec in self.scenario if spec.from_year]
        return self.years or (max([10, *firsts]) if firsts or self.growth else 0)

    @property
    def files(self) -> dict[str, Path]:
        """Those that it names besides the case, each by a word for it."""
        tables = {name: getattr(self, name) for name in ("profile", "catalog", "prices")}
        scripts = {f"scenario-{n}": spec.script for n, spec in enumerate(self.scenario, 1)}
        return {name: path for name, path in (tables | scripts).items() if path}

    def with_files(self, paths: Mapping[str, Path]) -> Self:
        """With these in place of those of `files`."""
        scenarios = [
            spec.model_copy(update={"script": paths.get(f"scenario-{n}", spec.script)})
            for n, spec in enumerate(self.scenario, 1)
        ]
        tables = {name: path for name, path in paths.items() if name in type(self).model_fields}
        return self.model_copy(update={**tables, "scenario": scenarios})

    @property
    def overload_rule(self) -> str:
        return self.overloads or ("no-worse" if self.limits == "repair" else self.limits)

    @property
    def over_time(self) -> bool:
        return self.horizon != "snapshot" or bool(self.profile or self.load_levels)

    @property
    def control_type(self) -> ControlType | None:
        return self.control or ("pf" if self.target_pf else None)

    @property
    def pf_target(self) -> float:
        return self.target_pf or 0.92


def merged(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Settings with `over` laid on `under`, table by table."""
    result = dict(under)
    for key, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_tables else value
    # Lists of checks add up. Where one enforces what the other waives, `over` decides.
    for key, opposite in (("enforce", "waive"), ("waive", "enforce")):
        if under.get(key) and over.get(key, ()) is not None:
            kept = [n for n in check_names(under[key]) if n not in check_names(over.get(opposite))]
            result[key] = kept + check_names(over.get(key))
    return result


def check_names(given: object) -> list[Any]:
    """The items of `enforce` or `waive` as a user gave them, right or wrong."""
    items = _listed(given.lower() if isinstance(given, str) else given)
    return [*items] if isinstance(items, list | tuple | set) else [items] * (items is not None)


def conflicts(settings: Mapping[str, Any]) -> list[str]:
    """What is wrong between settings that are each valid alone."""
    s = settings
    problems = []
    low, high = _BAND if s["voltage_standard"] in (None, "auto") else (0, 2)
    if (vmin := s["vmin"] or low) >= (vmax := s["vmax"] or high):
        problems.append(f"vmin is {vmin:g} and vmax is {vmax:g}. Put vmin below vmax.")
    if s["load_levels"] and (s["profile"] or s["horizon"] not in ("snapshot", "auto")):
        problems.append("load_levels take the place of a profile or a horizon. Give only one.")
    if (hours := sum(level.hours for level in s["load_levels"])) > 8784:
        problems.append(f"load_levels add up to {hours:,} hours. Give at most a year.")
    if s["control"] == "time" and not s["profile"] and s["horizon"] == "snapshot":
        problems.append("control 'time' needs a clock. Add --horizon daily or a --profile.")
    if s["target_pf"] and s["control"] not in (None, "pf"):
        problems.append(f"target_pf has no effect under control '{s['control']}'. Use 'pf'.")
    if s["banks"] is None and len(s["pin"]) > s["max_banks"]:
        problems.append(
            f"{len(s['pin'])} banks are pinned, and max_banks is {s['max_banks']}."
            " Pinned banks count: raise max_banks."
        )
    problems += [
        f"enforce and waive both name {name}. Leave it out of one."
        for name in s["checks"].waive
        if name in s["checks"].enforce
    ]
    if s["genetic"].elitism > s["genetic"].population:
        problems.append(
            f"elitism is {s['genetic'].elitism}, above the population of"
            f" {s['genetic'].population}. Lower it."
        )
    if s["genetic"].selection == "tournament" and s["genetic"].tournament_size > max(
        s["genetic"].population, GeneticSettings().tournament_size
    ):
        problems.append(
            f"tournament_size is {s['genetic'].tournament_size:,}, above the population of"
            f" {s['genetic'].population:,}. Lower it."
        )
    problems += [
        f"{name} has no effect without a profile. Add --profile FILE."
        for name in ("allocate", "columns", "leave_out")
        if s[name] and not s["profile"]
    ]
    if s["fixed_loads"] and (s["allocate"] is False or not s["profile"]):
        problems.append("fixed_loads has no effect without allocate. Add --allocate.")
    if s["kvarh_price"] is not None and s["reactive_tariff"] == "demand":
        problems.append("kvarh_price has no effect under reactive_tariff 'demand'. Leave it out.")
    elif s["billed_pf"] and s["kvarh_price"] is None and s["reactive_tariff"] != "demand":
        problems.append("billed_pf needs a price. Add --kvarh-price.")
    if not s["billed_pf"] and (s["kvarh_price"] is not None or s["reactive_tariff"] != "kvarh"):
        given = "kvarh_price" if s["kvarh_price"] is not None else "reactive_tariff"
        problems.append(f"{given} needs the power factor that is billed. Add --billed-pf.")
    names = [spec.name.lower() for spec in s["scenario"]]
    problems += [
        f"scenario has two of the name '{name}'. Give each a name of its own."
        for name in dict.fromkeys(names)
        if names.count(name) > 1
    ]
    problems += [
        f"years is {s['years']}, and '{spec.name}' starts in year {spec.from_year}. Raise it."
        for spec in s["scenario"]
        if s["years"] and (spec.from_year or 0) > s["years"]
    ]
    if s["actions"] and s["controls"] == "frozen":
        problems.append("actions change equipment whose controls are frozen. Use --controls live.")
    if s["existing"] == "remove" and any(a.device == "bank" for a in s["actions"]):
        problems.append("actions change banks that this study removes. Use --existing keep.")
    if s["controls"] == "frozen" and "optimize" in (s["existing"], s["regulators"]):
        problems.append(
            "controls are frozen, so existing equipment cannot be optimised. Add --existing keep"
            " --regulators keep."
        )
    return problems
