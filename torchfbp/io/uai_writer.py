"""Writing models, evidence and answers in the UAI formats. Every write is atomic."""

import gzip
import math
from collections.abc import Iterable, Mapping
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal

from torch import Tensor
from torch_geometric.data import Data

from torchfbp.checks import check_choice
from torchfbp.graph.reading import model_of
from torchfbp.io.atomic import PathLike, atomic_write, write_text

_WIDE_RANGE = Context(prec=17, Emin=MIN_EMIN, Emax=MAX_EMAX)


def write_uai(path: PathLike, data: Data) -> None:
    """One model as a MARKOV file, gzipped if the name ends in .gz. Spin −1 becomes state 0."""
    model = model_of(data).precise()
    if model.topology.num_graphs != 1:
        raise ValueError("data must be one graph, not a batch")
    potentials, tables = model.log_potentials().T.clone(), model.log_tables().permute(2, 0, 1)
    potentials[0] += model.offset
    sizes = _sizes(potentials, data.get("num_states"))
    ends = model.topology.layout.ends.T.tolist()
    lines = ["MARKOV", str(len(sizes)), _join(sizes), str(len(sizes) + len(ends))]
    lines += [f"1 {node}" for node in range(len(sizes))] + [f"2 {a} {b}" for a, b in ends]
    factors = [row[None, :size] for row, size in zip(potentials, sizes)]
    factors += [table[: sizes[a], : sizes[b]] for table, (a, b) in zip(tables, ends)]
    for factor in factors:
        lines += ["", str(factor.numel()), *(_join(map(_exp, row)) for row in factor.tolist())]
    text = ("\n".join(lines) + "\n").encode()
    with atomic_write(path) as file:
        file.write(gzip.compress(text) if str(path).endswith(".gz") else text)


def write_evidence(path: PathLike, evidence: Mapping[int, int]) -> None:
    """{variable: state}, in the one-line form."""
    numbers = [int(number) for pair in sorted(evidence.items()) for number in pair]
    write_text(path, _join([len(evidence), *numbers]) + "\n")


def write_pr(path: PathLike, log_z: float | Tensor) -> None:
    """Takes ln Z, and writes log10 Z as the competition does."""
    write_text(path, f"PR\n{float(log_z) / math.log(10):.12g}\n")


def write_mar(path: PathLike, node_beliefs: Tensor, num_states: Tensor | None = None) -> None:
    """Marginals [N, K], cut to each variable's `num_states`."""
    sizes = _sizes(node_beliefs, num_states)
    rows = [
        _join([n, *(f"{p:.9g}" for p in row[:n])]) for row, n in zip(node_beliefs.tolist(), sizes)
    ]
    write_text(path, f"MAR\n{_join([len(rows), *rows])}\n")


def write_map(path: PathLike, assignment: Tensor, task: str = "MAP") -> None:
    """An assignment [N] of states, under the heading "MAP", or "MPE" as since 2022."""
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
