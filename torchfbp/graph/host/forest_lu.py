"""LU factorisation of a matrix of D×D blocks whose pattern is a forest. It imports Numba.

`order` lists each node after its `parent`, and a root is its own parent.
"""

import numpy as np

from torchfbp._core.compiled.optional import host_helper, host_loop


@host_helper
def _invert(block: np.ndarray, inverse: np.ndarray) -> None:
    """Gauss–Jordan elimination with row pivoting. It overwrites the `block`."""
    size = len(block)
    for row in range(size):
        for column in range(size):
            inverse[row, column] = row == column
    for step in range(size):
        pivot = step
        for row in range(step + 1, size):
            pivot = row if abs(block[row, step]) > abs(block[pivot, step]) else pivot
        scale = 1 / block[pivot, step]
        for matrix in block, inverse:
            for column in range(size):
                moved = matrix[pivot, column] * scale
                matrix[pivot, column] = matrix[step, column]
                matrix[step, column] = moved
        for row in range(size):
            factor = block[row, step] if row != step else 0.0
            for column in range(size):
                block[row, column] -= factor * block[step, column]
                inverse[row, column] -= factor * inverse[step, column]


@host_helper
def _add_product(total: np.ndarray, sign: float, left: np.ndarray, right: np.ndarray) -> None:
    for row in range(len(left)):
        for inner in range(len(left)):
            for column in range(len(left)):
                total[row, column] += sign * left[row, inner] * right[inner, column]


@host_helper
def _move(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(source)):
        for column in range(len(source)):
            target[row, column], source[row, column] = source[row, column], 0.0


@host_loop
def eliminate_leaves(
    order: np.ndarray,
    parent: np.ndarray,
    own: np.ndarray,
    upward: np.ndarray,
    downward: np.ndarray,
    buffer: np.ndarray,
) -> None:
    """The LU of a forest, in place: `own` blocks become inverses, which multiply the `upward`.

    Each node has its `own` block, an `upward` one in its parent's row, and a `downward` one in its
    parent's column.
    """
    for position in range(len(order) - 1, -1, -1):
        node = order[position]
        _move(own[node], buffer)
        _invert(buffer, own[node])
        if parent[node] != node:
            _move(upward[node], buffer)
            _add_product(upward[node], 1.0, buffer, own[node])
            _add_product(own[parent[node]], -1.0, upward[node], downward[node])


@host_helper
def _row_times(blocks: np.ndarray, node: int, row: int, vectors: np.ndarray, other: int) -> float:
    total = 0.0
    for column in range(vectors.shape[1]):
        total += blocks[node, row, column] * vectors[other, column]
    return total


@host_loop
def substitute(
    order: np.ndarray,
    parent: np.ndarray,
    inverses: np.ndarray,
    upward: np.ndarray,
    downward: np.ndarray,
    values: np.ndarray,
    found: np.ndarray,
) -> None:
    """Solve with the result of `eliminate_leaves`. It overwrites the `values` [N, D]."""
    width = values.shape[1]
    for position in range(len(order) - 1, -1, -1):
        node = np.uint64(order[position])
        above = np.uint64(parent[node])
        for row in range(width if above != node else 0):
            values[above, row] -= _row_times(upward, node, row, values, node)
    for position in range(len(order)):
        node = np.uint64(order[position])
        above = np.uint64(parent[node])
        for row in range(width if above != node else 0):
            values[node, row] -= _row_times(downward, node, row, found, above)
        for row in range(width):
            found[node, row] = _row_times(inverses, node, row, values, node)
