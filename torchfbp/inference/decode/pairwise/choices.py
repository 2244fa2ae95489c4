"""The states that a move may give each node."""

from typing import NamedTuple

import numpy as np


class Choices(NamedTuple):
    states: np.ndarray  # [N, M], the present one first
    counts: np.ndarray  # [N]: how many entries of each row are valid

    @staticmethod
    def among(live: np.ndarray, present: np.ndarray) -> "Choices":
        """Each node's present state, followed by its other states in the mask `live` [N, K]."""
        ranks = 2 - live.view(np.int8)
        ranks[np.arange(len(present)), present] = 0
        counts = (ranks < 2).sum(1)
        states = np.argsort(ranks, 1, kind="stable")[:, : counts.max(initial=1)]
        return Choices(np.ascontiguousarray(states), counts)

    @staticmethod
    def between(present: np.ndarray, other: np.ndarray) -> "Choices":
        return Choices(np.stack([present, other], 1), 1 + (present != other))
