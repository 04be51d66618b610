"""Time the numerical routines that are written by hand beside NumPy's and SciPy's."""

import argparse
import time
import timeit

import numpy as np
from scipy import optimize, special

from benchmarks.sampler.tools import print_header, print_row
from medsample._mixture import transport_regression as regression
from medsample._mixture.mixture import Mixture
from medsample._mixture.sums import log_sum_exp
from medsample._mixture.transport import features_of
from medsample._mixture.transport_fit import fit_conditionals


def sums(rng):
    terms = rng.normal(size=(30, 4096))
    return lambda: log_sum_exp(terms.copy()), lambda: special.logsumexp(terms, axis=0)


def distances(rng):
    normals = Mixture(np.ones(30), rng.normal(size=(30, 10)), np.tile(np.eye(10), (30, 1, 1)))
    points = rng.normal(size=(4096, 10))
    return (
        lambda: list(normals.distance_blocks(points)),
        lambda: np.square((points - normals.means[:, None]) @ normals.whiteners.mT).sum(axis=2),
    )


def funnel_fit(rng):
    points, weights = rng.normal(size=(1500, 20)), np.full(1500, 1 / 1500)
    values = -np.square(points).sum(axis=1) / 2 - 19 * points[:, 0] / 2
    points[:, 1:] *= np.exp(points[:, :1] / 2)
    start = fit_conditionals(points, weights, rng)

    def with_scipy():
        x = (points - start.centre) / start.scale
        features = features_of(x, start.low, start.high)
        first = regression._first_conditionals(start, x, features, weights)

        def state(step):
            moved = regression._moved(first, step)
            return moved, *regression._assess(moved, x, features, values, weights)

        def jacobian(step):
            moved, white, precisions, _ = state(step)
            slopes = regression._slopes(moved, features, white, precisions)[:-1].T
            return slopes.mean(axis=0) - slopes

        zero = np.zeros(sum(len(c.trend) + len(c.spread) for c in first))
        optimize.least_squares(lambda s: state(s)[3], zero, jacobian, ftol=0.03, max_nfev=12)

    return lambda: regression.regress_transport(start, points, values, weights), with_scipy


CASES = {
    "Log-sum-exp of 30 × 4,096 terms": sums,
    "Distances from 30 normals to 4,096 points in 10 dimensions": distances,
    "A funnel's transport map in 20 dimensions, beside `least_squares`": funnel_fit,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    repeats = 1 if parser.parse_args().quick else 7
    print_header("Routine", "Ours, ms", "NumPy or SciPy, ms")
    for name, case in CASES.items():
        timers = (timeit.Timer(f, timer=time.process_time) for f in case(np.random.default_rng(0)))
        print_row(name, *(f"{1000 * min(timer.repeat(repeats, 1)):.2f}" for timer in timers))


if __name__ == "__main__":
    main()
