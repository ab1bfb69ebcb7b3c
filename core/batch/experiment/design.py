"""What an experiment runs: its studies, its seeds and its targets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any, get_args

from varplan.core.files.diagnostics import quoted
from varplan.core.files.paths import locate
from varplan.core.inputs.loading import load_inputs
from varplan.core.inputs.study.reader import make_study
from varplan.core.inputs.study.toml_text import read_toml
from varplan.models.errors import InputError, suggestion
from varplan.models.inputs import Inputs
from varplan.models.study import SearchName, Study

MAX_RUNS = 10_000
MAX_VARIANTS = 8
MAX_TARGETS = 12
_SEEDS = 999_999
_SEARCHES: tuple[str, ...] = get_args(SearchName)


@dataclass(frozen=True)
class ExperimentDesign:
    variants: Mapping[str, Inputs]
    """By name. All are of one circuit, and the first one's seed gives the seeds of all."""
    runs: int
    targets_kw: tuple[float, ...]

    @property
    def first(self) -> Inputs:
        return next(iter(self.variants.values()))

    @property
    def seeds(self) -> list[int]:
        """Distinct, and short enough to type. A longer experiment begins with the same ones."""
        random, seeds = Random(self.first.study.seed), dict[int, None]()
        while len(seeds) < self.runs:
            # random() is the one method whose sequence Python promises to keep.
            seeds[1 + int(random.random() * _SEEDS)] = None
        return list(seeds)


def design_experiment(
    case: str,
    settings: Mapping[str, Any],
    runs: int,
    targets_kw: Sequence[float] = (),
    compare: Sequence[str] = (),
    *,
    flags: bool = True,
) -> ExperimentDesign:
    """`compare` holds searches and study files. One alone is compared with the case's own study."""
    entries = [entry for given in compare for entry in _split(given)]
    if problems := _problems(runs, targets_kw, entries):
        raise InputError(*problems)
    own = make_study(case, settings, flags=flags)
    studies = [_variant(entry, case, own, settings) for entry in entries]
    if not studies or (len(studies) == 1 and studies[0][1] != own):
        studies.insert(0, (Path(case).stem if _is_study_file(case) else own.search, own))

    variants: dict[str, Inputs] = {}
    circuit = load_inputs(own).case
    for name, study in studies:
        if study.banks is not None:
            raise InputError(
                f"The study {quoted(name)} gives its banks, so there is no search to measure."
                " Remove `banks` from it, or use `varplan evaluate`."
            )
        if study.last_year:
            raise InputError(
                f"The study {quoted(name)} plans for {study.last_year} years, and an experiment"
                " measures one search. Leave out --growth, --years and lasting changes."
            )
        is_own = (study.case, study.generator_limits) == (own.case, own.generator_limits)
        inputs = load_inputs(study, circuit if is_own else None)
        if study.case != own.case and inputs.case.files != circuit.files:
            raise InputError(
                f"--compare: {quoted(name)} is a study of {study.case}, not of {own.case}."
                " Studies are compared on one case: change its `case`, or remove that line."
            )
        distinct = (name if n == 1 else f"{name}-{n}" for n in range(1, MAX_VARIANTS + 2))
        variants[next(label for label in distinct if label not in variants)] = inputs
    return ExperimentDesign(variants, runs, tuple(dict.fromkeys(targets_kw)))


def _split(given: str) -> list[str]:
    if _is_study_file(given) and locate(given).is_file():
        return [given]
    return [entry.strip() for entry in given.split(",") if entry.strip()] or [given]


def _is_study_file(text: str) -> bool:
    return text.lower().endswith(".toml")


def _problems(runs: int, targets_kw: Sequence[float], entries: Sequence[str]) -> list[str]:
    problems = [
        f"--target-kw is {target:g}. Give a loss in kW, above 0."
        for target in targets_kw
        if not 0 < target < math.inf
    ]
    problems += [
        f"--compare holds {quoted(entry)}.{suggestion(entry, _SEARCHES)} Give"
        f" {', '.join(_SEARCHES)} or a .toml study."
        for entry in entries
        if entry.lower() not in _SEARCHES and not _is_study_file(entry)
    ]
    if not 1 <= runs <= MAX_RUNS:
        problems.append(f"--runs is {runs}. Give from 1 to {MAX_RUNS:,}.")
    if len(entries) > MAX_VARIANTS:
        problems.append(f"--compare names {len(entries)} studies. Give at most {MAX_VARIANTS}.")
    if len(targets_kw) > MAX_TARGETS:
        problems.append(f"There are {len(targets_kw)} --target-kw. Give at most {MAX_TARGETS}.")
    return problems


def _variant(entry: str, case: str, own: Study, settings: Mapping[str, Any]) -> tuple[str, Study]:
    if not _is_study_file(entry):
        return entry.lower(), make_study(case, {**settings, "search": entry})
    borrowed = {} if "case" in read_toml(locate(entry)).values else {"case": own.case}
    return locate(entry).stem, make_study(entry, {**settings, **borrowed, "seed": own.seed})
