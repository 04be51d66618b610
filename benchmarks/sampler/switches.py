"""Switch off each rule of a route in turn, and tabulate what is lost.

A run in which a rule did nothing is not repeated without it.
"""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from unittest import mock

import numpy as np

from benchmarks.sampler.tools import print_header, print_row


@dataclass(frozen=True)
class Switch:
    """A function or constant of the library, and what stands in for it.

    `fired` tells from a function's result whether it was at work. Constants alone always are.
    """

    owner: object
    name: str
    stand_in: object
    fired: Callable = lambda result: True


def when(owner, name, fired=lambda result: True):
    """A function that stays as it is, and shows when a rule of constants is at work."""
    return Switch(owner, name, getattr(owner, name), fired)


def nothing(*_):
    return None


def add_arguments(parser, rules, members):
    parser.add_argument("--members", type=int, default=members, help="of each family")
    parser.add_argument("--seeds", type=int, default=1, help="of each fixed problem")
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--rules", nargs="*", choices=rules, default=list(rules))
    parser.add_argument("--most", type=int, default=sys.maxsize, help="runs to repeat for a rule")
    parser.add_argument("--together", action="store_true", help="switch the rules off as one")
    parser.add_argument("--verbose", action="store_true", help="print each run")


def ablate(rules, cases, run, args):
    """Print a row for each of `args.rules`. `run(*case)` gives an `Outcome`."""

    def patched_run(case, label, patches):
        start = time.process_time()
        with ExitStack() as stack:
            for switch, value in patches:
                stack.enter_context(mock.patch.object(switch.owner, switch.name, value))
            outcome = run(*case)
        if args.verbose:
            print(*case, label, *outcome, time.process_time() - start, sep="\t", flush=True)
        return outcome

    rules = {rule: rules[rule] for rule in args.rules}
    if args.together:
        rules = {"All of them": [s for own in rules.values() for s in own]}
    runs, acted, pairs = [], dict.fromkeys(rules, 0), {rule: [] for rule in rules}
    for row in np.random.default_rng(0).permutation(len(cases)):
        watched = [(s, rule) for rule in rules for s in rules[rule] if callable(s.stand_in)]
        fired = set(rules) - {rule for _, rule in watched if not args.together}
        # Made as they are patched in, so that two rules can watch one function.
        watchers = ((s, _watched(s, rule, fired)) for s, rule in watched)
        runs.append(patched_run(cases[row], "Every rule", watchers))
        for rule in sorted(fired):
            acted[rule] += 1
            if len(pairs[rule]) < args.most:
                off = patched_run(cases[row], rule, [(s, s.stand_in) for s in rules[rule]])
                if off == runs[-1]:
                    acted[rule] -= 1
                else:
                    pairs[rule].append((runs[-1], off))
    print_table(runs, acted, pairs)


def _watched(switch, rule, fired):
    original = getattr(switch.owner, switch.name)

    def watched(*arguments, **keywords):
        result = original(*arguments, **keywords)
        if switch.fired(result):
            fired.add(rule)
        return result

    return watched


def print_table(runs, acted, pairs):
    summary = "With every rule, of {} runs: {} right, {} wrong in silence, {} right but warned.\n"
    print(summary.format(len(runs), *_tally(runs)))
    print_header(
        "Switched off", "Acted in", "Repeated", "Right", "Wrong in silence", "Right but warned",
        "Evaluations, off / on", "ESS per evaluation, off / on", "log Z's se, off / on",
    )  # fmt: skip
    for rule, repeated in pairs.items():
        if not repeated:
            print_row(rule, acted[rule], 0, *"–" * 6)
            continue
        on, off = zip(*repeated, strict=True)
        print_row(
            rule, acted[rule], len(repeated),
            *(f"{a} → {b}" for a, b in zip(_tally(on), _tally(off), strict=True)),
            _mean_ratio(*([r.n_evals for r in side] for side in (off, on))),
            _mean_ratio(*([r.ess / r.n_evals for r in side] for side in (off, on))),
            _mean_ratio(*([r.se for r in side] for side in (off, on))),
        )  # fmt: skip


def _tally(runs):
    right, silent = sum(not r.wrong for r in runs), sum(r.wrong and not r.warned for r in runs)
    return right, silent, sum(r.warned and not r.wrong for r in runs)


def _mean_ratio(after, before):
    """The geometric mean, with its standard error."""
    logs = np.log(np.divide(after, before))
    logs = logs[np.isfinite(logs)]
    mean = np.exp(logs.mean())
    return f"{mean:.2f} ± {mean * logs.std() / np.sqrt(max(len(logs) - 1, 1)):.2f}"
