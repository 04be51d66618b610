"""Count the runs that are wrong without a warning, on posteriors written as users write them.

Wrong means a gap above 0.05, or a log Z error above both 0.1 and four standard errors.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy import stats

import medsample as ms
from benchmarks.problems import APPLIED, FAMILIES, PROBLEMS, family
from benchmarks.sampler.tools import print_header, print_row, quiet_sample
from medsample._evidence.diagnostics import bulk_ess


class Outcome(NamedTuple):
    wrong: bool
    warned: bool
    gap: float
    error: float
    covered: bool
    n_evals: int
    dim: int
    ess: float
    se: float


def judged(result, error, gap, warned, ess):
    """The outcome of a run whose log Z is off by `error`."""
    se, error, dim = ms.evidence(result).se, abs(error), result["posterior"]["x"].shape[2]
    wrong = not (gap <= 0.05 and error <= max(0.1, 4 * se))
    return Outcome(
        wrong, warned, gap, error, error <= 2 * se, result.attrs["n_evals"], dim, ess, se
    )


def one_run(posterior, seed):
    result, warned = quiet_sample(posterior.function, seed, **posterior.keywords)
    draws = result["posterior"]["x"].values.reshape(-1, posterior.exact.shape[1])
    gap = stats.ks_2samp(draws, posterior.exact, method="asymp").statistic.max()
    ess = min(map(bulk_ess, np.moveaxis(result["posterior"]["x"].values, 2, 0)))
    return judged(result, ms.evidence(result).log_z - posterior.log_z, gap, warned, ess)


def runs_of(name, seeds):
    return [one_run(family(name, s) if name in FAMILIES else PROBLEMS[name], s) for s in seeds]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*APPLIED, *FAMILIES]
    parser.add_argument("--only", nargs="+", choices=choices, default=list(APPLIED))
    parser.add_argument("--families", action="store_true", help="run the random families instead")
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    names = list(FAMILIES) if args.families else args.only
    names, count = (["cauchy", "any_normals"], 1) if args.quick else (names, args.seeds)

    print_header(
        "Posterior", "Parameters", "Wrong", "Wrong and silent", "Right but warned", "Worst gap",
        "Worst log Z error", "Covered", "Evaluations",
    )  # fmt: skip
    for name in names:
        # With one seed, the scattered families would all put their modes in the same places.
        first = args.first_seed + (count * list(FAMILIES).index(name) if name in FAMILIES else 0)
        runs = runs_of(name, range(first, first + count))
        wrong, warned, gaps, errors, covered, evals, dims, *_ = map(
            np.array, zip(*runs, strict=True)
        )
        size = "–".join(map(str, sorted({dims.min(), dims.max()})))
        print_row(
            f"`{name}`", size, wrong.sum(), (wrong & ~warned).sum(),
            (warned & ~wrong).sum(), f"{gaps.max():.3f}", f"{errors.max():.3f}",
            f"{covered.sum()}/{count}", f"{np.median(evals):,.0f}",
        )  # fmt: skip


if __name__ == "__main__":
    main()
