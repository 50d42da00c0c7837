"""Pieces of robust least squares. The base install has no scipy, and numpy has no banded solver."""

import numpy as np

from bmsd.estimation.model import Floats

_DIRECT = 32


def solve_chain(diagonal: Floats, links: Floats, right: Floats) -> Floats:
    """Solve a symmetric tridiagonal system for each column of `right`, by cyclic reduction."""
    count = len(diagonal)
    if count <= _DIRECT:
        return np.asarray(np.linalg.solve(np.diag(diagonal) + np.diag(links, 1) + np.diag(links, -1), right))
    # Each odd unknown follows from its even neighbours, which then form a chain half as long.
    odd, inner = count // 2, (count - 1) // 2
    before, after = links[::2] / diagonal[1::2], links[1::2] / diagonal[1::2][:inner]
    even_diagonal, even_right, odd_right = diagonal[::2].copy(), right[::2].copy(), right[1::2]
    even_diagonal[:odd] -= before * links[::2]
    even_diagonal[1:] -= after * links[1::2]
    even_right[:odd] -= before[:, None] * odd_right
    even_right[1:] -= after[:, None] * odd_right[:inner]
    solution = np.empty_like(right)
    even = solution[::2] = solve_chain(even_diagonal, -before[:inner] * links[1::2], even_right)
    solution[1::2] = odd_right / diagonal[1::2, None] - before[:, None] * even[:odd]
    solution[1::2][:inner] -= after[:, None] * even[1:]
    return solution


class Prior:
    """Normal equations of what is believed before any row."""

    def __init__(self, count: int) -> None:
        self.matrix, self.vector = np.zeros((count, count)), np.zeros(count)

    def add(self, part: slice, mean: Floats | float, sigma: Floats | float, of: Floats | None = None) -> None:
        """`of` takes the part's values to those that have this mean and deviation."""
        of = np.eye(part.stop - part.start) if of is None else of
        weighted = of.T / np.square(sigma)
        self.matrix[part, part] += weighted @ of
        self.vector[part] += (weighted * mean).sum(axis=1)

    def free(self, *parts: slice) -> None:
        for part in parts:
            self.matrix[part, part], self.vector[part] = 0.0, 0.0


def robust(errors: Floats, variances: Floats, freedom: Floats | float) -> Floats:
    """The weights of Student's distribution."""
    weights: Floats = 1 / (variances + errors**2 / freedom)
    return weights


def quantile(values: Floats | list[float], share: float) -> float:
    """numpy's own takes longer, and brings in a megabyte of masked arrays."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def hats(places: Floats, count: int) -> Floats:
    """The weights of linear interpolation between `count` points, a row for each place."""
    below = places.astype(int).clip(0, count - 2)
    weights, rows = np.zeros((len(places), count)), np.arange(len(places))
    weights[rows, below + 1] = share = (places - below).clip(0, 1)
    weights[rows, below] = 1 - share
    return weights
