"""Whether hard constraints can be met together. Messages alone miss odd cycles of them."""

import numpy as np

from torchfbp.errors import ReliabilityWarning, warn

MAX_REVISIONS = 200_000  # the search can take exponential time, so it gives up and warns


class Contradiction(ValueError):
    """No assignment has a positive probability."""


def warn_undecided() -> None:
    warn(
        "could not tell whether the hard constraints can be met together; "
        "if they cannot, the beliefs mean nothing",
        ReliabilityWarning,
    )


def find_assignment(scores: np.ndarray, ends: np.ndarray, allowed: np.ndarray) -> np.ndarray | None:
    """An assignment that breaks no constraint, or None if the search ran out of its budget.

    `scores` [N, K] is −inf at forbidden states and ranks the others; `allowed` is [E, K, K].
    Raises `Contradiction` when there is none.
    """
    live, assignment = scores > -np.inf, scores.argmax(1)
    if not live.any(1).all():
        raise Contradiction(
            f"the constraints contradict each other: x forbids every state of node "
            f"{live.any(1).argmin()}"
        )
    edge = np.arange(ends.shape[1])
    if allowed[edge, assignment[ends[0]], assignment[ends[1]]].all():
        return assignment
    for state in np.flatnonzero(live.all(0) & allowed.diagonal(0, 1, 2).all(0))[:1]:
        return np.full_like(assignment, state)
    binding = (live[ends[0], :, None] & live[ends[1], None, :] & ~allowed).any((1, 2))
    if 2 * binding.sum() > MAX_REVISIONS:
        return None
    search = _Search(live, ends[:, binding], allowed[binding])
    return np.where(live, scores, -np.inf).argmax(1) if search.run(scores) else None


class _Search:
    """Backtracking that keeps `live` arc consistent, and narrows it in place to a solution."""

    def __init__(self, live: np.ndarray, ends: np.ndarray, allowed: np.ndarray) -> None:
        self.live, self.revisions = live, 0
        self.trail: list[tuple[int, np.ndarray]] = []
        self.arcs: dict[int, list[tuple[int, np.ndarray]]] = {}
        for (a, b), table in zip(ends.T.tolist(), allowed):
            self.arcs.setdefault(a, []).append((b, table))
            self.arcs.setdefault(b, []).append((a, table.T))

    def run(self, scores: np.ndarray) -> bool:
        nodes = list(self.arcs)
        choices: list[tuple[int, int, int]] = []
        consistent, depth = self._propagate(nodes.copy()), 0
        while self.revisions < MAX_REVISIONS:
            if consistent and depth == len(nodes):
                return True
            if consistent:
                node = nodes[depth]
                state = int(np.where(self.live[node], scores[node], -np.inf).argmax())
                choices.append((depth, state, len(self.trail)))
                consistent = self._narrow(node, np.arange(self.live.shape[1]) == state)
                depth += 1
                continue
            if not choices:
                raise Contradiction(
                    "the constraints contradict each other: every assignment meets a -inf "
                    "in x or edge_attr"
                )
            depth, state, mark = choices.pop()
            while len(self.trail) > mark:
                node, before = self.trail.pop()
                self.live[node] = before
            consistent = self._narrow(nodes[depth], np.arange(self.live.shape[1]) != state)
        return False

    def _narrow(self, node: int, keep: np.ndarray) -> bool:
        self._remove(node, keep)
        return bool(self.live[node].any()) and self._propagate([node])

    def _remove(self, node: int, keep: np.ndarray) -> None:
        self.trail.append((node, self.live[node].copy()))
        self.live[node] &= keep

    def _propagate(self, changed: list[int]) -> bool:
        while changed:
            node = changed.pop()
            for other, table in self.arcs[node]:
                self.revisions += 1
                supported = self.live[node] @ table
                if (self.live[other] > supported).any():
                    self._remove(other, supported)
                    if not self.live[other].any():
                        return False
                    changed.append(other)
        return True
