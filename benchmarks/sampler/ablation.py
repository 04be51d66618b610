"""Switch off each stage and rule of the exact sampler in turn, and count what is lost.

It runs on random members of the families and on the posteriors written as users write them.
"""

import argparse

import numpy as np

from benchmarks.problems import APPLIED, FAMILIES, PROBLEMS, family
from benchmarks.sampler.silent_errors import one_run
from benchmarks.sampler.switches import Switch, ablate, add_arguments, nothing
from medsample._mixture import choose
from medsample._modes import rare_basins, search, starts, steering
from medsample._routes.exact import build, coverage, refine, refit, sampler, temper


def random_rows(points, log_density, n, rng):
    """As many rows as MED selection takes, drawn in proportion to the density."""
    rows = np.flatnonzero(log_density > -np.inf)
    return rows[np.argsort(-log_density[rows] - rng.gumbel(size=len(rows)))[:n]]


def no_rare_search(_budget, sample, climbs, *_):
    return rare_basins.RareBasins(climbs, 10**9, rare_basins.Stop.AMPLE)


def no_starts(_, modes, *__):
    return modes.peaks[:0]


def no_components(proposal, *_):
    return proposal.mixture[np.empty(0, dtype=int)]


def no_steering(self, active, here, _):
    self._active = active
    return np.zeros(len(active), dtype=bool), here.bases[:0]


RULES = {
    "Search for rare basins": [
        Switch(search, "search_rare_basins", no_rare_search, lambda found: found.n_tries > 120)
    ],
    "Draws around and among the modes": [
        Switch(rare_basins, "draws_around", lambda b, _, n, rng: b.density.reference.draw(rng, n))
    ],
    "Screening by the tail model": [Switch(rare_basins, "_tails_predict", nothing, bool)],
    "Screening by slopes": [Switch(rare_basins, "_suits_slopes", nothing, bool)],
    "Steering": [Switch(steering.Steering, "_steer", no_steering, lambda found: found[0].any())],
    "Focused starts": [Switch(rare_basins, "focused_starts", no_starts)],
    "Coordinate scan": [
        Switch(
            search,
            "coordinate_scan",
            lambda _, modes, *__: (modes.peaks[:0], 0 * modes.hits),
            lambda found: len(found[0]) or found[1].any(),
        )
    ],
    "Opposite-bound starts": [Switch(search, "opposite_bound_starts", no_starts, len)],
    "Symmetries": [
        Switch(search, "find_symmetry", nothing, bool),
        Switch(search, "image_starts", lambda _, __, modes: modes.peaks[:0], len),
    ],
    "Resuming the search": [Switch(build, "_outgrew_search", nothing, bool)],
    "Coverage check": [
        Switch(
            build,
            "check_coverage",
            lambda _, proposal, __, path, ___: coverage.Gaps(no_components(proposal), path),
            lambda found: len(found.normals),
        )
    ],
    "Tempering": [
        Switch(build, "_needs_tempering", nothing, bool),
        Switch(search.ModeSearch, "is_conclusive", property(lambda s: len(s.modes) > 0)),
    ],
    "Repair after doubtful chains": [Switch(sampler, "_needs_repair", nothing, bool)],
    "Transport map": [
        Switch(choose, "fit_transport", nothing, bool),
        Switch(refine, "fit_map_to_log_density", nothing, bool),
    ],
    "Tail components": [
        Switch(refit, name, no_components, len) for name in ("neck_components", "edge_components")
    ],
    "MED selection, against a random pick": [
        Switch(module, "med_rows", random_rows)
        for module in (starts, coverage, refit, temper, sampler)
    ],
}


def run(name, seed):
    return one_run(family(name, seed) if name in FAMILIES else PROBLEMS[name], seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[*FAMILIES, *APPLIED], help="problems")
    parser.add_argument("--quick", action="store_true")
    add_arguments(parser, RULES, members=6)
    args = parser.parse_args()
    cases = [
        (name, args.first_seed + member)
        for name in (["banana"] if args.quick else args.only)
        for member in range(args.members if name in FAMILIES else args.seeds)
    ]
    ablate(RULES, cases, run, args)


if __name__ == "__main__":
    main()
