"""The measures of one run. Chains and weighted samples go through the same formulas."""

import numpy as np

LARGEST_GAP = 0.05
TRUTH_BATCHES, TRUTH_BATCH_SIZE = 400, 5000


def weighted_cdf(values, weights, at):
    order = np.argsort(values)
    return np.r_[0, np.cumsum(weights[order])][np.searchsorted(values[order], at, side="right")]


def kolmogorov(a, a_weights, b, b_weights):
    at = np.sort(np.r_[a, b])
    return float(np.abs(weighted_cdf(a, a_weights, at) - weighted_cdf(b, b_weights, at)).max())


def exchangeable_means(problem, x):
    return x[:, : sum(d.dist.name == "norm" for d in problem.prior)]


def gap(problem, x, weights):
    """Largest Kolmogorov distance of a marginal from the truth.

    For a galaxy mixture, half that distance between its exchangeable means.
    """
    if problem.draw is None:
        first, *others = exchangeable_means(problem, x).T
        return max(kolmogorov(first, weights, other, weights) for other in others) / 2
    exact = problem.draw(np.random.default_rng(0), 100_000)
    equal = np.full(len(exact), 1 / len(exact))
    return max(kolmogorov(a, weights, b, equal) for a, b in zip(x.T, exact.T, strict=True))


def true_moments(problem, folder):
    """Mean, standard deviation and kurtosis of each parameter, kept in `folder` once found."""
    path = folder / f"moments-{problem.name}.npy"
    if not path.exists():
        rng = np.random.default_rng(1)
        sums = np.zeros((4, len(problem.prior)))
        for _ in range(TRUTH_BATCHES):
            x = problem.draw(rng, TRUTH_BATCH_SIZE)
            square = x * x
            sums += [power.mean(axis=0) for power in (x, square, square * x, square * square)]
        m1, m2, m3, m4 = sums / TRUTH_BATCHES
        variance = m2 - m1**2
        fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
        np.save(path, [m1, np.sqrt(variance), fourth / variance**2])
    return np.load(path)


def moment_error(problem, x, weights, folder):
    """Mean squared error of the first two moments, scaled so that n exact draws give 1 / n.

    A galaxy mixture has no exact draws. There the truth is the run's own average over the
    exchangeable means, which leaves out any error that they share.
    """
    if problem.draw is None:
        x = exchangeable_means(problem, x)
        mean = (weights @ x).mean()
        sd = np.sqrt((weights @ (x - mean) ** 2).mean())
        kurtosis = (weights @ ((x - mean) / sd) ** 4).mean()
    else:
        mean, sd, kurtosis = true_moments(problem, folder)
    z = (x - mean) / sd
    return float(np.mean([(weights @ z) ** 2, (weights @ z**2 - 1) ** 2 / (kurtosis - 1)]))


def measure(problem, result, folder):
    """The figures of a run. `samples` has one entry for each kind of ESS that it can report."""

    def accuracy(x, weights):
        return {
            "gap": gap(problem, x, weights),
            "moment_error": moment_error(problem, x, weights, folder),
        }

    samples = {}
    if result.chains is not None:
        import arviz as az

        ess = min(float(az.ess(column)) for column in np.moveaxis(result.chains, 2, 0))
        x = result.chains.reshape(-1, len(problem.prior))
        samples["bulk"] = {"ess": ess, **accuracy(x, np.full(len(x), 1 / len(x)))}
    if result.weighted is not None:
        x, weights = result.weighted
        weights = weights / weights.sum()
        samples["Kish"] = {"ess": float(1 / (weights @ weights)), **accuracy(x, weights)}
    return {
        "samples": samples,
        "log_z_error": None if result.log_z is None else float(result.log_z - problem.log_z),
        "log_z_se": None if result.log_z_se is None else float(result.log_z_se),
        "reliable": result.reliable,
    }


def is_right(run, kind):
    """Wrong is a gap above 0.05, or a log Z error above both 0.1 and four standard errors."""
    error = run["log_z_error"]
    log_z_right = error is None or abs(error) <= max(0.1, 4 * (run["log_z_se"] or 0))
    return run["samples"][kind]["gap"] <= LARGEST_GAP and log_z_right
