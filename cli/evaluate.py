"""varplan evaluate"""

from pathlib import Path
from typing import Annotated

import typer

from varplan.cli.optimize import carry_out
from varplan.cli.options import SEARCH, OutOption, OverwriteOption, Settings, study_options
from varplan.models.errors import InputError
from varplan.models.study import Study


@study_options(hidden=SEARCH)
def evaluate(
    case: Annotated[
        str | None,
        typer.Argument(
            metavar="CASE", help="As for `plan`. With --plan, the run's own by default."
        ),
    ] = None,
    bank: Annotated[
        list[str] | None,
        typer.Option("--bank", metavar="BUS:KVAR", help="A bank, as BUS:KVAR[:MODE]. Repeatable."),
    ] = None,
    plan: Annotated[
        str | None,
        typer.Option("--plan", metavar="RUN_DIR", help="A run's plan, case and settings."),
    ] = None,
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="N", help="Drop the plan's action of this number. Repeatable."),
    ] = None,
    plans: Annotated[
        str | None,
        typer.Option("--plans", metavar="FILE", help="Many plans, to compare in one table."),
    ] = None,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    *,
    settings: Settings,
) -> None:
    """Judge your own plan, or compare a file of plans.

    Examples:

    \b
    varplan evaluate ieee14 --preset peak --bank 14:4800 --bank 5:19200
    varplan evaluate Master.dss --bank 671:600:automatic --horizon daily
    varplan evaluate Master.dss --action regulator:reg1:vreg=121
    varplan evaluate --plan plan --profile next-year.csv
    varplan evaluate --plan plan --without 2 --action move:c1:bus=p3
    varplan evaluate Master.dss --plans alternatives.csv
    """
    from varplan.core.inputs.study.reader import make_study
    from varplan.core.runs.plans import is_action, plan_words

    if plans is not None and (bank or plan is not None):
        other = "--bank" if bank else "--plan"
        raise InputError(f"{other} and --plans are both given. Put that plan in the file too.")
    # Either flag takes a whole plan as a fleet or an experiment prints it.
    banks = [word for text in bank or () for word in plan_words(text)]
    actions = [word for word in banks if is_action(word)]
    given = {"banks": ",".join(word for word in banks if word not in actions)} if bank else {}
    if "actions" in settings or actions:
        texts = filter(None, settings.get("actions", "").split(","))
        given["actions"] = ",".join([*actions, *(w for text in texts for w in plan_words(text))])
    if plan is not None:
        from varplan.core.runs.given_plan import stored_origin, what_if

        inputs = what_if(stored_origin(plan), case, settings | given, without=_numbers(without))
        carry_out(inputs, out, overwrite)
    elif case is None or without:
        needs = "--without needs" if without else "Name a CASE, or else give"
        raise InputError(f"{needs} --plan RUN_DIR, the run whose plan is to be judged.")
    elif plans is not None:
        _compare(make_study(case, {**settings, "banks": ()}), plans, out, overwrite)
    else:
        study = make_study(case, settings | given)
        if study.banks is None and not study.actions and "actions" not in given:
            raise InputError(
                "There is no plan to judge. Add --bank BUS:KVAR[:MODE], --action KIND:ELEMENT,"
                " --plan RUN_DIR or --plans FILE."
            )
        carry_out(study.model_copy(update={"banks": study.banks or ()}), out, overwrite)


def _numbers(without: list[str] | None) -> list[int]:
    words = ",".join(without or ())
    try:
        return [int(word) for word in words.replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"--without is '{words}'. Give the numbers that the run gave its actions, as 2 or 1,3."
        ) from None


def _compare(study: Study, plans_file: str, out: Path | None, overwrite: bool) -> None:
    from varplan.cli.console import print_table, say, shown_progress, warn
    from varplan.cli.summary import print_prices
    from varplan.core.files.paths import locate
    from varplan.core.runs.comparison import compare_plans

    with shown_progress() as progress:
        table, base, plans = compare_plans(study, locate(plans_file), out, overwrite, progress)
    warn(base.warnings)
    warn(f"The plan '{plan.name}' has no figures: {plan.failure}" for plan in plans if plan.failure)
    has_energy = base.base.loss_kwh is not None
    rows = []
    for name, figures, limits in (
        ("(today)", base.base, ""),
        *((plan.name, plan.figures, "met" if plan.within_limits else "broken") for plan in plans),
    ):
        if figures is None:
            rows.append([name, *["-"] * (5 + has_energy), "failed"])
            continue
        rows.append(
            [
                name,
                f"{figures.loss_kw:,.2f}",
                *([f"{figures.loss_kwh:,.0f}"] if has_energy else []),
                f"{figures.vmin_pu:.4f}",
                f"{figures.vmax_pu:.4f}",
                f"{figures.annual_cost:,.0f}",
                f"{base.base.annual_cost - figures.annual_cost:z,.0f}",
                limits,
            ]
        )
    say(f"{base.case}, {base.horizon}", bold=True)
    say()
    headings = ["Plan", "Loss\nkW", *(["Loss\nkWh"] if has_energy else []), "Vmin\npu", "Vmax\npu"]
    money = [f"{what}\n{study.currency} a year" for what in ("Cost", "Saving")]
    print_table([*headings, *money, "Limits"], rows)
    say()
    priced = [plan.economics.illustrative_prices for plan in plans if plan.economics]
    print_prices(study, {name for names in priced for name in names})
    say(f"Written to {table}")
