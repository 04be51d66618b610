"""Switch off each stage and rule of the exact sampler in turn, and count what is lost.

It runs on random members of the families and on the posteriors written as users write them. A run
in which a rule did nothing is not repeated without it.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import numpy as np

from benchmarks.problems import APPLIED, FAMILIES, PROBLEMS, family
from benchmarks.sampler.silent_errors import one_run
from benchmarks.sampler.tools import print_header, print_row
from medsample._mixture import choose
from medsample._modes import rare_basins, search, steering
from medsample._routes.exact import build, coverage, refine, refit, sampler, temper


@dataclass(frozen=True)
class Switch:
    """A function of the library, what stands in for it, and whether a result shows it at work."""

    owner: object
    name: str
    stand_in: Callable
    fired: Callable = lambda result: True


def nothing(*_):
    return None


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
        for module in (build, coverage, refit, temper, sampler)
    ],
}


def watched_run(problem, seed, rules):
    """A run with every rule on, and the rules that did something in it."""
    fired = set()

    def watch(rule, switch):
        original = getattr(switch.owner, switch.name)

        def watched(*arguments):
            result = original(*arguments)
            if switch.fired(result):
                fired.add(rule)
            return result

        return original if isinstance(original, property) else watched

    patches = [(s, watch(rule, s)) for rule in rules for s in RULES[rule]]
    return patched_run(problem, seed, patches), fired


def patched_run(problem, seed, patches):
    for switch, value in patches:
        mock.patch.object(switch.owner, switch.name, value).start()
    try:
        return one_run(problem, seed)
    finally:
        mock.patch.stopall()


def tally(runs):
    right, silent = sum(not r.wrong for r in runs), sum(r.wrong and not r.warned for r in runs)
    return right, silent, sum(r.warned and not r.wrong for r in runs)


def mean_ratio(after, before):
    return f"{np.exp(np.mean(np.log(np.divide(after, before)))):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=6, help="of each family")
    parser.add_argument("--seeds", type=int, default=1, help="of each fixed problem")
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--only", nargs="+", default=[*FAMILIES, *APPLIED], help="problems")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--most", type=int, help="runs to repeat for each rule, chosen at random")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    cases = [
        (family(name, seed) if name in FAMILIES else PROBLEMS[name], seed)
        for name in (["two_decays"] if args.quick else args.only)
        for seed in range(
            args.first_seed, args.first_seed + (args.members if name in FAMILIES else args.seeds)
        )
    ]
    runs, fired = zip(*(watched_run(*case, args.rules) for case in cases), strict=True)
    print(
        "With every rule, of {} runs: {} right, {} wrong in silence, {} right but warned.\n".format(
            len(runs), *tally(runs)
        )
    )

    print_header(
        "Switched off", "Acted in", "Repeated", "Right", "Wrong in silence", "Right but warned",
        "Evaluations, off / on", "ESS per evaluation, off / on",
    )  # fmt: skip
    for rule in args.rules:
        acted = [row for row, rules in enumerate(fired) if rule in rules]
        if not (rows := np.random.default_rng(0).permutation(acted)[: args.most].tolist()):
            print_row(rule, 0, 0, *"–" * 5)
            continue
        on = [runs[row] for row in rows]
        off = [patched_run(*cases[row], [(s, s.stand_in) for s in RULES[rule]]) for row in rows]
        print_row(
            rule, len(acted), len(rows),
            *(f"{a} → {b}" for a, b in zip(tally(on), tally(off), strict=True)),
            mean_ratio(*([r.n_evals for r in side] for side in (off, on))),
            mean_ratio(*([r.ess / r.n_evals for r in side] for side in (off, on))),
        )  # fmt: skip


if __name__ == "__main__":
    main()
