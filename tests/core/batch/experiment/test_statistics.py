from types import SimpleNamespace as Made

import numpy as np
import pytest

from varplan.core.batch.experiment.statistics import (
    ExperimentRun,
    Target,
    Variant,
    derive_targets,
    spread,
)
from varplan.models.study import Study


def run(*path, verified_kw=None, history=()):
    """`path` is the (seconds, loss) of each improvement. With none, the run found no plan."""
    if not path:
        return ExperimentRun(variant="v", seed=1, status="infeasible")
    loss_kw = verified_kw or path[-1][1]
    search = Made(
        seconds=99.0,
        seconds_found=path[-1][0],
        improvements=[Made(seconds=seconds, loss_kw=kw) for seconds, kw in path],
        history=[Made(best=best, mean=mean) for best, mean in history],
    )
    found = Made(figures=Made(loss_kw=loss_kw), objective=loss_kw, search=search)
    return ExperimentRun.model_construct(variant="v", seed=1, status="ok", found=found)


def variant(*runs):
    return Variant("v", Study(case="demo"), 100.0, (), runs)


def test_misses_count_in_the_plotting_positions():
    runs = run((3, 80)), run((1, 100), (2, 85), (7, 70)), run((1, 95)), run()
    times = variant(*runs).time_to(Target(90))
    assert times.seconds == [2, 3]
    assert times.probabilities == [0.5 / 4, 1.5 / 4]
    assert (times.misses, times.median_s) == (2, None)
    assert variant(*runs).time_to(Target(95)).median_s == 2.5


def test_a_target_counts_as_reached_only_once_the_run_stays_there():
    wandering = run((1, 80), (2, 95), (3, 85), (4, 88))
    assert wandering.seconds_to(90) == 3
    assert wandering.seconds_to(86) is None


def test_the_verified_loss_decides_against_the_searchs_estimate():
    assert run((1, 89), verified_kw=91).seconds_to(90) is None
    assert run((1, 99), (5, 91), verified_kw=89).seconds_to(90) == 5


def test_a_run_that_stops_early_keeps_its_last_figures():
    short = run((1, 8), history=[(None, 20), (8, 10)])
    long = run((1, 2), history=[(9, 30), (6, 20), (2, 4)])
    curves = variant(short, long, run()).convergence()
    np.testing.assert_array_equal(curves.best, [np.nan, 7, 5])
    np.testing.assert_array_equal(curves.mean, [25, 15, 7])


def test_the_deviation_is_the_samples():
    values = [3.0, 9.0, 4.0, 4.5]
    assert spread(values) == pytest.approx((3, np.mean(values), np.std(values, ddof=1), 9))
    assert spread([3.0]).std is None


@pytest.mark.parametrize(
    "path",
    [
        [(0, 100), (1, 93), (2, 81), (3, 75), (4, 70.123456)],
        [(0, 100), (1, 70.123456)],
        [(0, 100), (1, 99.99999)],
        [(0, 100)],
        [(0, 104)],
    ],
)
def test_derived_targets_differ_and_the_best_run_reaches_the_hardest(path):
    best = run(*path)
    easy, medium, hard = derive_targets([variant(best, run())])
    assert easy.loss_kw > medium.loss_kw > hard.loss_kw
    assert hard.loss_kw == pytest.approx(path[-1][1], abs=0.01)
    assert best.seconds_to(hard.loss_kw) is not None


def test_no_plan_gives_no_target():
    assert derive_targets([variant(run())]) == ()
