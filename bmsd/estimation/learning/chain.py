"""Linear algebra for unknowns in a chain, each tied to the next. numpy has no banded solver."""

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
