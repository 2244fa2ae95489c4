"""Models with factors, each with the plain list of terms that enumeration needs."""

import itertools
import math
from types import SimpleNamespace

import torch
from reference import F64, as_tables, edges
from torch_geometric.data import Data

from torchfbp import add_count_factors, add_factors


class Spec:
    """`data`, and beside it each factor as (scope, table, the negated mask if it counts)."""

    def __init__(self, data):
        self.data, self.factors = data, []

    @classmethod
    def on(cls, sizes, pairs=()):
        states = max(2, *sizes)
        x = torch.randn(len(sizes), states, dtype=F64) / 2
        x[torch.arange(states) >= torch.tensor(sizes)[:, None]] = -math.inf
        return cls(Data(x, edges(*pairs), torch.randn(len(pairs), states, states, dtype=F64) / 2))

    @property
    def sizes(self):
        return as_tables(self.data)[0].isfinite().sum(1).tolist()

    def table(self, *scope, scale=0.5, zeros=0.0):
        table = scale * torch.randn([self.sizes[node] for node in scope], dtype=F64)
        table.view(-1)[1:][torch.rand(table.numel() - 1) < zeros] = -math.inf  # all-0 stays allowed
        return self.given(scope, table)

    def given(self, scope, table):
        self.data = add_factors(self.data, scope, table)
        self.factors.append((scope, table, None))
        return self

    def count(self, *scope, scale=0.5, zeros=0.0):
        table, negated = (
            scale * torch.randn(len(scope) + 1, dtype=F64),
            torch.rand(len(scope)) < 0.3,
        )
        forbidden = torch.rand(len(table)) < zeros
        forbidden[negated.sum()] = False
        table[forbidden] = -math.inf
        self.data = add_count_factors(self.data, scope, table, negated)
        self.factors.append((scope, table, negated))
        return self

    def places(self, states):
        """For each factor, its entry's place in the flattened table under assignments [S, N]."""
        for scope, table, negated in self.factors:
            own = states[:, scope]
            if negated is None:
                yield own @ torch.tensor(table.contiguous().stride())
            else:
                yield (own != negated).sum(1)

    def score(self, states):
        (x, tables), (a, b) = as_tables(self.data), self.data.edge_index
        scores = x[range(len(x)), states].sum(1)
        scores = scores + tables[range(len(a)), states[:, a], states[:, b]].sum(1)
        for (_, table, _), places in zip(self.factors, self.places(states)):
            scores = scores + table.flatten()[places]
        return scores

    def truth(self, evidence=None):
        states = torch.tensor(list(itertools.product(*map(range, self.sizes))))
        if evidence is not None:
            states = states[((states == evidence) | (evidence < 0)).all(1)]
        scores, (a, b) = self.score(states), self.data.edge_index
        hot, p = torch.eye(as_tables(self.data)[0].shape[1], dtype=F64)[states], scores.softmax(0)
        factors = [
            p.new_zeros(table.numel()).index_add(0, places, p).view(table.shape)
            for (_, table, _), places in zip(self.factors, self.places(states))
        ]
        return SimpleNamespace(
            log_z=scores.logsumexp(0),
            node_beliefs=torch.einsum("s,snk->nk", p, hot),
            edge_beliefs=torch.einsum("s,sej,sek->ejk", p, hot[:, a], hot[:, b]),
            factor_beliefs=factors,
            entropy=torch.special.entr(p).sum(),
            states=states,
            scores=scores,
        )


def tree(zeros=0.0):
    """With every kind of term, and a node alone."""
    spec = Spec.on([2, 3, 2, 2, 2, 2, 3, 2, 1, 2], [(6, 5)])
    spec.table(1, 0, 2, zeros=zeros).count(2, 3, 4, 5, zeros=zeros)
    return spec.table(3).table(7, 8, 6, zeros=zeros)


def loopy(zeros=0.0, scale=0.5):
    spec, options = Spec.on([2, 3, 2, 2, 2, 2], [(0, 5), (4, 1)]), {"zeros": zeros, "scale": scale}
    spec.table(1, 0, 2, **options).count(2, 3, 4, 0, **options)
    return spec.table(5, 3, 1, **options).table(3, 2, **options)


def random_spec(nodes=9, factors=8, zeros=0.2, scale=1.0):
    sizes = [2] * (nodes - 2) + [3, 3]
    spec = Spec.on(sizes, [(0, nodes - 1)])
    for _ in range(factors):
        counts = torch.rand(()) < 0.3
        scope = torch.randperm(nodes - 2 * int(counts))[: torch.randint(2, 5, ())].tolist()
        (spec.count if counts else spec.table)(*scope, zeros=zeros, scale=scale)
    return spec


def as_factors(data):
    """A pairwise model, with a factor in place of each edge."""
    return add_factors(Data(x=data.x), data.edge_index.T, as_tables(data)[1])


def assert_same(found, truth, tol=1e-7, entropy=True):
    names = "log_z", "node_beliefs", "edge_beliefs", *(["entropy"] if entropy else [])
    pairs = [(getattr(found, name), getattr(truth, name)) for name in names]
    for actual, expected in [*pairs, *zip(found.factor_beliefs, truth.factor_beliefs, strict=True)]:
        torch.testing.assert_close(actual, expected.to(actual).expand_as(actual), atol=tol, rtol=0)
