"""Writing models, evidence and answers in the UAI formats. Every write is atomic."""

import gzip
import math
from collections.abc import Iterable, Mapping
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.checks import check_choice
from torchfbp.graph.model import Model
from torchfbp.inputs.edge_lists import model_of
from torchfbp.io.atomic import PathLike, atomic_write, write_text
from torchfbp.io.uai.reader import MAX_ARITY, MAX_ENTRIES

_WIDE_RANGE = Context(prec=17, Emin=MIN_EMIN, Emax=MAX_EMAX)


def write_uai(path: PathLike, data: Data) -> None:
    """Write one model as a MARKOV file, gzipped if the name ends in .gz. Spin −1 is state 0.

    The format has only tables, so a count factor on d variables is written as its 2^d entries.
    """
    model = model_of(data).precise().to("cpu")
    if model.topology.num_graphs != 1:
        raise ValueError("data must be one graph, not a batch")
    potentials = model.log_potentials().T.clone()
    potentials[0] += model.offset
    sizes = _sizes(potentials, data.get("num_states"))
    sizes, scopes, tables = _terms(model, sizes)
    scopes, tables = [[node] for node in range(len(sizes))] + scopes, [*potentials, *tables]
    lines = ["MARKOV", str(len(sizes)), _join(sizes), str(len(scopes))]
    lines += [_join([len(scope), *scope]) for scope in scopes]
    factors = [
        table[tuple(slice(sizes[node]) for node in scope)].reshape(-1, sizes[scope[-1]])
        for scope, table in zip(scopes, tables)
    ]
    for factor in factors:
        lines += ["", str(factor.numel()), *(_join(map(_exp, row)) for row in factor.tolist())]
    text = ("\n".join(lines) + "\n").encode()
    with atomic_write(path) as file:
        file.write(gzip.compress(text) if str(path).endswith(".gz") else text)


def _terms(model: Model, sizes: list[int]) -> tuple[list[int], list[list[int]], list[Tensor]]:
    """Each variable's number of states, and the scopes and tables in the caller's order."""
    host, entries = model.coupling.terms(model.layout)
    counts = np.where(host.is_count, np.exp2(host.arity.clip(max=2 * MAX_ARITY)), host.size)
    if counts[~host.is_edge].sum() > MAX_ENTRIES or host.arity.max(initial=0) > MAX_ARITY:
        raise ValueError(
            f"a UAI file lists all 2^d entries of a count factor, and this model is past the "
            f"limits of {MAX_ENTRIES:,} entries and {MAX_ARITY} variables per factor: its largest "
            f"has {host.arity.max()}"
        )
    own = np.array(sizes)
    np.minimum.at(own, host.variable, host.num_states)
    scopes, tables = [], []
    for term in model.topology.terms_in_callers_order():
        table, links = entries[term], host.first_link[term] + np.arange(host.arity[term])
        if host.is_count[term]:
            count = np.array(0)
            for negated in host.negated[links]:
                count = count[..., None] + (np.arange(2) != negated)
            table = table[torch.from_numpy(count)]
        scopes.append(host.scopes[term])
        tables.append(table.reshape(host.num_states[links].tolist()))
    return own.tolist(), scopes, tables


def write_evidence(path: PathLike, evidence: Mapping[int, int]) -> None:
    """Write {variable: state} as an evidence file, in the one-line form."""
    numbers = [int(number) for pair in sorted(evidence.items()) for number in pair]
    write_text(path, _join([len(evidence), *numbers]) + "\n")


def write_pr(path: PathLike, log_z: float | Tensor) -> None:
    """Write a PR file. It takes ln Z, and writes log10 Z as the UAI competition does."""
    write_text(path, f"PR\n{float(log_z) / math.log(10):.12g}\n")


def write_mar(path: PathLike, node_beliefs: Tensor, num_states: Tensor | None = None) -> None:
    """Write marginals [N, K] as a MAR file, truncated to each variable's `num_states`."""
    beliefs = zip(node_beliefs.tolist(), _sizes(node_beliefs, num_states))
    rows = [_join([size, *(f"{p:.9g}" for p in row[:size])]) for row, size in beliefs]
    write_text(path, f"MAR\n{_join([len(rows), *rows])}\n")


def write_map(path: PathLike, assignment: Tensor, task: str = "MAP") -> None:
    """Write an assignment [N] of states under the heading "MAP", or "MPE" as used since 2022."""
    check_choice("task", task, ("MAP", "MPE"))
    write_text(path, f"{task}\n{_join([len(assignment), *assignment.tolist()])}\n")


def _sizes(values: Tensor, num_states: Tensor | None) -> list[int]:
    return [values.shape[1]] * len(values) if num_states is None else num_states.tolist()


def _join(values: Iterable[object]) -> str:
    return " ".join(map(str, values))


def _exp(log: float) -> str:
    if abs(log) < 690 or log == -math.inf:
        return repr(math.exp(log))
    if abs(log) > 1e14:
        raise ValueError(f"a log-potential of {log:g} is too large for a UAI file")
    return f"{_WIDE_RANGE.exp(Decimal(log)):e}"
