"""The surrogate route in many dimensions, on a large budget, and from an earlier result.

python -m benchmarks.surrogate.scale [dimensions | memory | init]
"""

import argparse
import resource

import numpy as np
from scipy import stats

from benchmarks.problems import PROBLEMS
from benchmarks.problems.record import in_box
from benchmarks.surrogate.marks import score


def skewed(dim, shift=0.0):
    """Mixed log-gamma variables of skewness -0.3, on scales from 0.01 to 100 in a lopsided box."""
    rng, each = np.random.default_rng(dim), stats.loggamma(12)
    turn = stats.ortho_group.rvs(dim, random_state=rng)
    mixing = (turn * np.geomspace(0.2, 1, dim)) @ stats.ortho_group.rvs(dim, random_state=rng)
    mixing *= np.geomspace(0.01, 100, dim)[:, None] / each.std()
    sd, unmixing = np.linalg.norm(mixing, axis=1) * each.std(), np.linalg.inv(mixing)
    box = np.column_stack([-sd * rng.uniform(7, 30, dim), sd * rng.uniform(7, 30, dim)])
    mean = shift * sd * np.resize([1, -1], dim)

    def log_pdf(x):
        parts = each.logpdf((x - mean) @ unmixing.T + each.mean())
        return parts.sum(axis=1) + np.linalg.slogdet(unmixing)[1]

    def draw(rng, k):
        return mean + (each.rvs((k, dim), random_state=rng) - each.mean()) @ mixing.T

    return in_box(log_pdf, draw, box)


def show(label, run):
    print(
        f"| {label} | {run.evals:,} | {run.rounds} | {run.gap:.3f} | {run.error:+.3f} ± "
        f"{run.se:.3f} | {run.total_variation:.3f} | {'yes' if run.warned else 'no'} | "
        f"{1000 * run.cpu / run.evals:.0f} |",
        flush=True,
    )


def from_earlier(problem, budget, seed):
    """With all the budget, and with half from a result that is off by a deviation."""
    # The move is along the posterior's own shape, as a change in the data would make it.
    exact = problem.exact
    move = np.cov(exact.T) @ (1 / exact.std(axis=0))
    move /= np.abs(move / exact.std(axis=0)).max()
    earlier = exact[None, :2000] + move
    return score(problem, budget, seed)[0], score(problem, budget // 2, seed, init=earlier)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", default="dimensions")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    print(
        "| Run | Evaluations | Rounds | Gap | Error in log Z | Total variation | Warns | ms each |"
    )
    print("|---" * 8 + "|")
    if args.quick:
        show("2 parameters", score(skewed(2), 60, args.seed)[0])
    elif args.part == "dimensions":
        show("27 parameters", score(skewed(27), 4000, args.seed)[0])
    elif args.part == "memory":
        show("30 parameters", score(skewed(30), 10_000, args.seed)[0])
        print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB")
    else:
        for name in ("predator_prey", "collinear_probit", "two_decays", "epidemic"):
            problem = PROBLEMS[name]
            plain, guided = from_earlier(problem, 60 * problem.exact.shape[1], args.seed)
            show(f"`{name}`", plain)
            show(f"`{name}`, with `init`", guided)


if __name__ == "__main__":
    main()
