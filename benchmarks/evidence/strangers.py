"""How often `bridge_sampling` catches 4,000 draws that do not follow a standard normal target.

python -m benchmarks.evidence.strangers [--replicates 10]
"""

import argparse
import warnings

import numpy as np
from scipy import special

import medsample as ms
from benchmarks.evidence.chains import autoregressive_normals

SPOILERS = {
    "shifted by 0.1 sd": lambda x: x + 0.1,
    "shifted by 0.3 sd": lambda x: x + 0.3,
    "10% too narrow": lambda x: 0.9 * x,
    "20% too wide": lambda x: 1.2 * x,
    "Student-t, 5 degrees": lambda x: special.stdtrit(5, special.ndtr(x)),
}
SETTINGS = ((2, 0.0), (2, 0.8), (20, 0.0))  # dimensions, and lag-one autocorrelation


def summarise(spoil, dim, rho, replicates):
    """Only the first coordinate is spoilt."""
    caught, errors = 0, []
    for seed in range(replicates):
        draws = autoregressive_normals(np.random.default_rng(seed), (4, 1000, dim), rho)
        draws[..., 0] = spoil(draws[..., 0])
        result = ms.bridge_sampling(
            draws,
            lambda x: -(x**2 + np.log(2 * np.pi)).sum(axis=1) / 2,
            x0=np.zeros(dim),
            vectorized=True,
            random_seed=seed,
            progressbar=False,
        )
        caught += not result.reliable
        errors.append(result.log_z)
    return f"{caught / replicates:.0%} ({np.mean(errors):+.3f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--replicates", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MedsampleWarning)
    print("Share marked unreliable (mean error in log Z)\n")
    print("| One coordinate is |", " | ".join(f"d = {d}, ρ = {rho}" for d, rho in SETTINGS), "|")
    print("|---" * 4 + "|")
    replicates = 1 if options.quick else options.replicates
    for name, spoil in list(SPOILERS.items())[: 1 if options.quick else None]:
        cells = [summarise(spoil, dim, rho, replicates) for dim, rho in SETTINGS]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
