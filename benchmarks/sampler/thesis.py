"""Table 3 of Gu (2016): mean squared errors of four moments on the twenty-mode mixture."""

import argparse

import numpy as np

import medsample as ms
from benchmarks.problems import PROBLEMS
from benchmarks.sampler.tools import print_header, print_row, quiet_sample

PROBLEM = PROBLEMS["twenty_modes"]
RECIPES = {
    "Default, 4 × 20,000 draws": {"draws": 20_000},
    "Thesis recipe, 4 × 12,500 draws": {
        "draws": 12_500,
        "options": ms.SampleOptions(recipe="thesis", med_points=50, walk_length=1000),
    },
}


def moments(x):
    return np.r_[x.mean(axis=0), np.square(x).mean(axis=0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    truth = moments(PROBLEM.draw(np.random.default_rng(0), 10**5 if quick else 5 * 10**6))

    print_header("Sampler", "Most evaluations", "E x₁", "E x₂", "E x₁²", "E x₂²")
    print_row("ISEP as printed", "200,200", 0.00092, 0.001155, 0.095324, 0.117447)
    for label, keywords in RECIPES.items():
        errors, evals = [], []
        for seed in range(1 if quick else 20):
            result, _ = quiet_sample(PROBLEM.function, seed, prior=PROBLEM.prior, **keywords)
            errors.append(moments(result["posterior"]["x"].values.reshape(-1, 2)) - truth)
            evals.append(result.attrs["n_evals"])
        print_row(label, f"{max(evals):,}", *(f"{e:.3g}" for e in np.square(errors).mean(axis=0)))


if __name__ == "__main__":
    main()
