"""Nelder-Mead search as Gu (2016, Figure 10) uses it, able to run many searches side by side."""

from collections.abc import Callable, Generator

import numpy as np

from medsample._core.types import Array

Search = Generator[Array, Array, None]  # yields points (k, p) and is sent their k values


def simplex_search(
    start: Array, value: float, edges: Array, n_updates: int, tolerance: float = 0.0
) -> Search:
    """Maximise from the simplex that has `start` and `start + edges` as its vertices.

    The updates take at most `n_updates` evaluations, and stop when the vertices' values agree to
    `tolerance`. The caller keeps the points that it evaluates.
    """
    vertices = np.vstack([start, start + edges])
    values = np.r_[value, (yield vertices[1:])]
    while n_updates > 0:
        order = np.argsort(-values, kind="stable")
        vertices, values = vertices[order], values[order]
        if values[0] == -np.inf or values[0] - values[-1] < tolerance:
            return
        centre = vertices[:-1].mean(axis=0)
        away = centre - vertices[-1]
        new = centre + away
        (new_value,) = yield new[None]
        n_updates -= 1
        expand, contract = new_value > values[0], new_value <= values[-2]
        if n_updates and (expand or contract):
            other = centre + (2.0 if expand else -0.5) * away
            (other_value,) = yield other[None]
            n_updates -= 1
            if other_value > (new_value if expand else values[-1]):
                new, new_value = other, other_value
            elif contract:
                if n_updates < len(edges):
                    return
                vertices[1:] = (vertices[0] + vertices[1:]) / 2
                values[1:] = yield vertices[1:]
                n_updates -= len(edges)
                continue
        vertices[-1], values[-1] = new, new_value


def run_searches(searches: list[Search], objective: Callable[[Array], Array]) -> None:
    """Run the searches to their ends, with one batch for each step of them all."""
    asked = {search: next(search) for search in searches}
    while asked:
        values = objective(np.vstack(list(asked.values())))
        for search, points in list(asked.items()):
            answer, values = values[: len(points)], values[len(points) :]
            try:
                asked[search] = search.send(answer)
            except StopIteration:
                del asked[search]
