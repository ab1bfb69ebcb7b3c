"""The secant correction, on quadratics whose true curvature is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from varplan.core.search.memetic.secant import SecantHessian

SITES = [1, 3, 4]
STEP = np.array([300.0, -150.0, 600.0])


def positive_definite(random):
    root = random.normal(size=(6, 12))
    return root @ root.T


def corrected(reference):
    return SecantHessian(
        SimpleNamespace(diagonal=reference.diagonal(), column=lambda s: reference[:, s])
    )


def whole(curvature):
    return np.column_stack([curvature.column(site) for site in range(6)])


@pytest.mark.parametrize("seed", range(10))
def test_it_explains_the_last_step_and_stays_a_curvature(seed):
    random = np.random.default_rng(seed)
    reference = positive_definite(random)
    true, curvature = 1.5 * reference + positive_definite(random), corrected(reference)
    for step in random.normal(size=(4, 3)):
        curvature.update(SITES, step, true[:, SITES] @ step)
        found = whole(curvature)
        assert found[:, SITES] @ step == pytest.approx(true[:, SITES] @ step)
        assert found == pytest.approx(found.T)
        assert curvature.diagonal == pytest.approx(found.diagonal())
        assert np.linalg.eigvalsh(found).min() > 0


@pytest.mark.parametrize(
    ("step", "times"),
    [(STEP, -1), (STEP, 0), (STEP, 1000), (0 * STEP, 2), (STEP, 0.9), (STEP, 1.1)],
)
def test_a_jump_a_small_error_or_no_step_teaches_nothing(step, times):
    reference = positive_definite(np.random.default_rng(0))
    curvature = corrected(reference)
    curvature.update(SITES, step, times * reference[:, SITES] @ STEP)
    assert (whole(curvature) == reference).all()
