"""Kriging beside scikit-learn and SMT, with like kernels: test error and the CPU time of a fit.

Run with one BLAS thread. A peer that is not installed is left out.
"""

import argparse
import importlib.util
import time
import warnings
from functools import partial

import numpy as np
from scipy.stats import qmc

from benchmarks.doe.functions import FUNCTIONS
from medsample import doe


def fit_ours(x, y, kind):
    return doe.Kriging(correlation=kind).fit(x, y).predict


def fit_sklearn(x, y, kind, restarts=0):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    # From its default length scale of 1, it often collapses to a constant on Branin and Franke.
    scales, limits = np.full(x.shape[1], 0.15 * x.shape[1]), (0.05, 1e5)
    if kind == "gaussian":
        shape = kernels.RBF(scales, limits)
    else:
        shape = kernels.Matern(scales, limits, nu=2.5)
    model = GaussianProcessRegressor(
        kernels.ConstantKernel() * shape,
        normalize_y=True,
        n_restarts_optimizer=restarts,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(x, y).predict


def fit_smt(x, y, kind):
    from smt.surrogate_models import KRG

    model = KRG(corr="squar_exp" if kind == "gaussian" else "matern52", print_global=False)
    model.set_training_values(x, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.train()
    return lambda new: model.predict_values(new).ravel()


def available_fitters(kind):
    """Those with this kernel. The Matérn of scikit-learn is radial, and SMT's is a product."""
    fitters = {"medsample": fit_ours}
    if importlib.util.find_spec("sklearn") and kind != "matern52_product":
        fitters["scikit-learn"] = fit_sklearn
        fitters["scikit-learn, 3 restarts"] = partial(fit_sklearn, restarts=3)
    if importlib.util.find_spec("smt") and kind != "matern52":
        fitters["SMT"] = fit_smt
    return fitters


def measure(fit, name, n, kind, seeds):
    """The median relative RMSE and CPU seconds. Inputs are scaled, which scikit-learn needs."""
    function, bounds = FUNCTIONS[name]
    low, high = np.transpose(bounds)
    test = qmc.Sobol(len(bounds), rng=0).random(2048)
    truth, rows = function(qmc.scale(test, low, high)), []
    for seed in range(seeds):
        x = doe.maximin_lhd(n, len(bounds), effort=0.1, random_seed=seed)
        y = function(qmc.scale(x, low, high))
        start = time.process_time()
        predict = fit(x, y, kind)
        seconds = time.process_time() - start
        rows.append((np.sqrt(np.mean((predict(test) - truth) ** 2)) / truth.std(), seconds))
    return np.median(rows, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    sizes = {"branin": [20, 40], "franke": [20, 80], "borehole": [40, 80]}
    print("Each cell: test RMSE as a percentage of the standard deviation / milliseconds to fit.")
    for kind in ["gaussian", "matern52", "matern52_product"]:
        fitters = {"medsample": fit_ours} if options.quick else available_fitters(kind)
        print(f"\n{kind}\n\n| Function | Runs | {' | '.join(fitters)} |")
        print(f"{'|---' * (2 + len(fitters))}|")
        for name, counts in sizes.items():
            for n in counts:
                seeds = 1 if options.quick else options.seeds
                results = [measure(fit, name, n, kind, seeds) for fit in fitters.values()]
                cells = [f"{100 * error:.3g} / {1e3 * seconds:.0f}" for error, seconds in results]
                print(f"| {name} | {n} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
