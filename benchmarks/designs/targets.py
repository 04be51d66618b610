"""The targets of the design benchmarks, described without a prior, and the marks on them."""

from benchmarks.problems import DESIGN_SHAPES, PROBLEMS, STANDARD, boxed

TARGETS = {name: boxed(PROBLEMS[name]) for name in STANDARD if PROBLEMS[name].draw}
# The tables of designs have only the one ring.
TARGETS |= {"ring" if name == "thin_ring" else name: PROBLEMS[name] for name in DESIGN_SHAPES}

# The points and the evaluations that R's mined 1.0-3 takes, and the energy ratio to stay under.
MARKS = {
    "banana": (109, 654, 0.35),
    "twenty_modes": (109, 654, 0.10),
    "normal5": (113, 1017, 0.32),
    "normal10": (149, 1937, 0.42),
    "normal30": (241, 5302, 0.65),
}
