"""Solving A·x = b, for a matrix with a D×D block at each node and at each pair of neighbours.

A sparse LU factorisation is exact, but fills up on a graph with short paths between its nodes.
There BiCGSTAB (van der Vorst, 1992) takes over. Its preconditioner is the LU of the diagonal and of
the largest blocks that form a forest, which has no fill. Strong couplings make a few blocks
millions of times larger than the rest, and that forest holds most of them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from torchfbp.graph.host.host_graph import HostGraph

# Maps b, and the largest entry that b − A·x may have, to x. That is NaN if none was found.
Solve = Callable[[np.ndarray, float], np.ndarray]

# Operations in an LU factorisation: milliseconds, and about a second.
_CHEAP_WORK, _MAX_DIRECT_WORK = 3e7, 3e9
_PLANAR_WORK = 10  # times N^1.5, as in nested dissection of a lattice
_PIVOT_THRESHOLD = 0.01  # low, so that pivoting seldom spoils the order that limits the fill
_ITERATIONS_BEFORE_DIRECT = 50
_USABLE = 30  # times the wanted residual: the next Newton step corrects that much


class NodeSystem:
    """The matrices whose blocks lie at the `rows` and `columns`, a symmetric pattern.

    A place may be listed many times. `place` gives its index among the `count` distinct blocks.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, nodes: int, width: int, max_iterations: int
    ) -> None:
        on_diagonal = np.arange(nodes) * (nodes + 1)
        keys, place = np.unique(np.r_[on_diagonal, rows * nodes + columns], return_inverse=True)
        self.diagonal, self.place, self.count = place[:nodes], place[nodes:], len(keys)
        self.nodes, self.keys, (rows, self.columns) = nodes, keys, np.divmod(keys, nodes)
        self.starts = np.searchsorted(rows, np.arange(nodes + 1))
        self.mirror = np.searchsorted(keys, self.columns * nodes + rows)
        self.upper = np.flatnonzero(rows < self.columns)
        self.graph = HostGraph(np.stack([rows[self.upper], self.columns[self.upper]]), nodes)
        work = _work_of_lu(self.graph) * width**3
        self.may_be_direct = work <= _MAX_DIRECT_WORK
        self.is_direct = self.may_be_direct and work <= _CHEAP_WORK
        self.max_iterations = _ITERATIONS_BEFORE_DIRECT if self.may_be_direct else max_iterations

    def solver(self, blocks: np.ndarray) -> Solve:
        """For the matrix with the `blocks` [count, D, D]."""
        size = self.nodes * blocks.shape[1]
        matrix = sparse.bsr_matrix((blocks, self.columns, self.starts), shape=(size, size))
        inverse = _factorised(matrix) if self.is_direct else self._factorised_on_forest(blocks)
        is_exact = self.is_direct

        def solve(values: np.ndarray, tolerance: float) -> np.ndarray:
            nonlocal inverse, is_exact
            if not is_exact:
                found, error = _bicgstab(matrix, inverse, values, tolerance, self.max_iterations)
                if error <= tolerance or not self.may_be_direct:
                    return found if error <= _USABLE * tolerance else found * math.nan
                inverse, is_exact, self.is_direct = _factorised(matrix), True, True
            return inverse(values)

        return solve

    def transposed(self, blocks: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(blocks[self.mirror].swapaxes(1, 2))

    def _factorised_on_forest(self, blocks: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        from torchfbp.graph.host import forest_lu

        sizes = np.einsum("bij,bij->b", blocks, blocks)
        forest = self.graph.heaviest_forest(sizes[self.upper] * sizes[self.mirror[self.upper]])
        order, parent = self.graph.root_forest(forest)
        to_parent = np.searchsorted(self.keys, np.arange(self.nodes) * self.nodes + parent)
        lu = blocks[self.diagonal], blocks[self.mirror[to_parent]], blocks[to_parent]
        with np.errstate(all="ignore"):
            forest_lu.eliminate_leaves(order, parent, *lu, np.empty(blocks.shape[1:]))

        def solve(values: np.ndarray) -> np.ndarray:
            by_node = values.reshape(self.nodes, -1)
            found = np.empty_like(by_node)
            forest_lu.substitute(order, parent, *lu, by_node.copy(), found)
            return found.ravel()

        return solve


def _work_of_lu(graph: HostGraph) -> float:
    """An estimate of the operations that an LU factorisation takes, for blocks of one number."""
    position = np.argsort(reverse_cuthill_mckee(graph.adjacency, symmetric_mode=True))[graph.ends]
    reach = np.zeros(graph.num_nodes)
    np.maximum.at(reach, position.max(0), np.ptp(position, axis=0))
    work = float((reach**2).sum())
    # A band of about √N suggests a planar graph, which fills far less than its band.
    is_planar = reach.max() ** 2 <= 4 * graph.num_nodes
    return _PLANAR_WORK * graph.num_nodes**1.5 if is_planar else work


def _factorised(matrix: sparse.bsr_matrix) -> Callable[[np.ndarray], np.ndarray]:
    options = {"diag_pivot_thresh": _PIVOT_THRESHOLD, "options": {"SymmetricMode": True}}
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).solve
    except RuntimeError:  # singular
        return lambda values: np.full_like(values, math.nan)


def _bicgstab(
    matrix: sparse.bsr_matrix,
    precondition: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    tolerance: float,
    max_iterations: int,
) -> tuple[np.ndarray, float]:
    """The best x, and the largest entry of its residual.

    SciPy's version gives the last x, and stops by the 2-norm, which grows with the graph.
    """

    def dot(first: np.ndarray, second: np.ndarray) -> float:
        return np.einsum("i,i", first, second)  # BLAS's threads would compete with torch's

    best = found = np.zeros_like(values)
    residual = direction = shadow = values
    least, overlap = np.abs(values).max(), dot(values, values)
    with np.errstate(all="ignore"):
        for _ in range(max_iterations):
            if least <= tolerance or not math.isfinite(overlap):
                break
            step = precondition(direction)
            image = matrix @ step
            length = overlap / dot(shadow, image)
            halfway = residual - length * image
            polish = precondition(halfway)
            polish_image = matrix @ polish
            weight = np.nan_to_num(dot(polish_image, halfway) / dot(polish_image, polish_image))
            found = found + length * step + weight * polish
            residual = halfway - weight * polish_image
            if (error := np.abs(residual).max()) < least:
                best, least = found, error
            overlap, earlier = dot(shadow, residual), overlap
            kept = overlap / earlier * length / weight
            direction = residual + kept * (direction - weight * image)
    return best, float(least)
