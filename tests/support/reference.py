"""Answers and models that owe nothing to the library: enumeration, and the textbook update."""

import itertools
import math
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch_geometric.data import Data

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
DATA = Path(os.environ.get("TORCHFBP_DATA", ROOT.parent / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="set TORCHFBP_DATA to the public data")
F64 = torch.float64


def close(actual, expected, tol=1e-7):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual, expected, atol=tol, rtol=0)


def seed(number=0):
    return torch.Generator().manual_seed(number)


def leaves(*tensors):
    return tuple(torch.as_tensor(t, dtype=F64).clone().requires_grad_() for t in tensors)


def edges(*pairs):
    return torch.tensor(pairs, dtype=torch.long).view(-1, 2).T


def clique(n):
    return edges(*itertools.combinations(range(n), 2))


def path(n):
    return edges(*((a, a + 1) for a in range(n - 1)))


def random_tree(n):
    return edges(*((int(torch.randint(b, ())), b) for b in range(1, n)))


def grid(height, width):
    across = [(r * width + c, r * width + c + 1) for r in range(height) for c in range(width - 1)]
    return edges(*across, *((a, a + width) for a in range((height - 1) * width)))


def lollipop(head, tail):
    return torch.cat([clique(head), path(tail + 1) + head - 1], 1)


def random_edges(n, share=0.5):
    return clique(n)[:, torch.rand(n * (n - 1) // 2) < share]


def model(edge_index, kind="ising", n=None, states=3, scale=1.0):
    """Random parameters. `kind` is ising, attractive, tables, shared or potts."""
    n, count = n or int(edge_index.max()) + 1, edge_index.shape[1]
    shape = {"tables": (count, states, states), "shared": (states, states)}.get(kind, (count,))
    couplings = scale * (2 * torch.rand(shape, dtype=F64) - 1)
    x = 2 * torch.rand((n,) if kind in ("ising", "attractive") else (n, states), dtype=F64) - 1
    couplings = couplings.abs() if kind == "attractive" else couplings
    return Data(x=x, edge_index=edge_index, edge_attr=couplings, num_nodes=n)


def ising(h, edge_index, couplings):
    h = torch.as_tensor(h, dtype=F64)
    couplings = torch.as_tensor(couplings, dtype=F64).expand(edge_index.shape[1]).clone()
    return Data(x=h, edge_index=edge_index, edge_attr=couplings, num_nodes=len(h))


def truncated(states, limit):
    """The compatibility −min(|x − y|, limit)."""
    steps = torch.arange(states, dtype=F64)
    return -(steps[:, None] - steps).abs().clamp(max=limit)


def worked_example():
    steps = torch.arange(12, dtype=F64)
    return ising((steps[:9] - 4) / 10, grid(3, 3), (steps + 1) / 12)


def with_bans(data):
    data.x[0, 1] = data.x[2, :2] = data.edge_attr[:, 0, 1] = -math.inf
    return data


def as_tables(data):
    """Log-potentials [N, K] and log-tables [E, K, K]."""
    x, couplings, count = data.x.double(), data.edge_attr.double(), data.edge_index.shape[1]
    if x.dim() == 1:
        spin = torch.tensor([-1.0, 1.0], dtype=F64)
        potentials = (x[:, None] * spin).nan_to_num(0, 0, -math.inf)
        return potentials, couplings.reshape(-1, 1, 1) * spin.outer(spin)
    if couplings.dim() == 1:
        return x, torch.diag_embed(couplings[:, None].expand(-1, x.shape[1]))
    return x, couplings.expand(count, -1, -1)


def enumerate_model(data):
    """Sums over every assignment, counting each column of edge_index once."""
    x, tables = as_tables(data)
    (n, k), (a, b) = x.shape, data.edge_index
    states = torch.tensor(list(itertools.product(range(k), repeat=n)))
    scores = x[range(n), states].sum(1) + tables[range(len(a)), states[:, a], states[:, b]].sum(1)
    hot, p = torch.eye(k, dtype=F64)[states], scores.softmax(0)
    return SimpleNamespace(
        log_z=scores.logsumexp(0),
        node_beliefs=torch.einsum("s,snk->nk", p, hot),
        edge_beliefs=torch.einsum("s,sej,sek->ejk", p, hot[:, a], hot[:, b]),
        entropy=torch.special.entr(p).sum(),
        states=states,
        scores=scores,
    )


def textbook_fields(data, r, sweeps, damping=0.0):
    """Node fields after parallel sweeps of u = atanh(tanh κ · tanh c), in plain Python."""
    coupling = {}
    for (a, b), j in zip(data.edge_index.T.tolist(), data.edge_attr.tolist()):
        coupling[a, b] = coupling[b, a] = j / r
    u = dict.fromkeys(coupling, 0.0)

    def fields():
        return [
            h + r * sum(m for (_, b), m in u.items() if b == a)
            for a, h in enumerate(data.x.tolist())
        ]

    for _ in range(sweeps):
        h = fields()
        new = {
            (a, b): math.atanh(math.tanh(k) * math.tanh(h[a] - u[b, a]))
            for (a, b), k in coupling.items()
        }
        u = {key: damping * u[key] + (1 - damping) * new[key] for key in u}
    return torch.tensor(fields(), dtype=F64)
