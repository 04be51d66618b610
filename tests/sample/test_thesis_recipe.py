"""ISEP as printed in Gu (2016)."""

import numpy as np
import pytest

import medsample as ms
from benchmarks.problems import PROBLEMS
from medsample._mixture.mixture import Mixture
from medsample._routes.exact.thesis import local_variances, scaled_mixture


def test_local_variances_follow_1_4_2():
    centres = np.array([[0.0], [1.0], [3.0], [7.0]])
    expected = [(1 + 9) / 2, (1 + 4) / 2, (4 + 9) / 2, (16 + 36) / 2]
    assert local_variances(centres)[:, 0] == pytest.approx(expected)


def test_least_squares_recovers_the_scale():
    rng = np.random.default_rng(0)
    centres, variances = rng.normal(size=(6, 2)), rng.uniform(0.1, 0.3, (6, 2))
    truth = Mixture(np.full(6, 1 / 6), centres, np.sqrt(2.7 * variances)[:, :, None] * np.eye(2))
    points = truth.draw(rng, 500)
    fitted = scaled_mixture(centres, variances, points, truth.log_pdf(points) + 12.0)
    np.testing.assert_allclose(fitted.cholesky, truth.cholesky, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::medsample.MedsampleWarning")
def test_section_1_5_1():
    problem = PROBLEMS["three_normals"]
    result = ms.sample(
        problem.function, prior=problem.prior, vectorized=True, random_seed=0,
        progressbar=False, options=ms.SampleOptions(recipe="thesis", temperatures=[1]),
    )  # fmt: skip
    assert result["exploration"]["n_components"].values.tolist() == [50]
    found = ms.evidence(result)
    assert found.log_z == pytest.approx(problem.log_z, abs=4 * found.se)
    assert result["posterior"]["x"].values.mean(axis=(0, 1)) == pytest.approx(-0.33, abs=0.25)
