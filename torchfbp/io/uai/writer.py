"""Writing models, evidence and answers in the UAI formats. Every write is atomic."""

import math
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.atomic import PathLike, atomic_write, write_text
from torchfbp._core.checks import check_choice, check_indices
from torchfbp.errors import warn
from torchfbp.graph.model import Model
from torchfbp.inputs.edge_lists import model_of
from torchfbp.io.uai.parsing import MAX_ARITY, MAX_ENTRIES, WIDE_RANGE, holds_logarithms
from torchfbp.io.uai.results import join, map_text, mar_text, pr_text
from torchfbp.io.uai.text_stream import COMPRESSIONS, MAX_BYTES

_LINES_AT_ONCE = 1 << 12
# It reads back as −inf. toulbar2, whose floats are wider, takes it too, but misreads "-inf".
_LOG_OF_ZERO = "-1e400"


def write_uai(path: PathLike, data: Data) -> None:
    """Write one model as a MARKOV file. Spin −1 is state 0.

    The format has only tables, so a count factor on d variables is written as its 2^d entries.

    Args:
        path: a name that ends in .gz, .bz2 or .xz is packed. With .LG before that, or at the end,
            the file holds natural logarithms.
        data: the model. Each variable gets its `num_states`, or more if `x` allows it more.

    Examples:
        >>> torchfbp.io.write_uai("model.uai.gz", torchfbp.ensembles.lattice(3))
        >>> torchfbp.io.read_uai("model.uai.gz").edge_attr.shape
        torch.Size([12, 2, 2])
    """
    model = model_of(data).to("cpu").precise()
    if model.topology.num_graphs != 1 or model.layout.num_nodes == 0:
        raise ValueError("data must be one graph with at least one node, not a batch")
    potentials = model.log_potentials().T.clone()
    sizes, scopes, tables = _terms(model, _sizes(potentials > -math.inf, data.get("num_states")))
    potentials[0] += model.offset
    scopes, tables = [[node] for node in range(len(sizes))] + scopes, [*potentials, *tables]
    lines, length = _lines(sizes, scopes, tables, holds_logarithms(path)), 0
    compression = COMPRESSIONS.get(Path(path).suffix.lower())
    with (
        atomic_write(path) as file,
        compression[2](file, "wb") if compression else nullcontext(file) as stream,
    ):
        while some := list(islice(lines, _LINES_AT_ONCE)):
            length += stream.write(("\n".join(some) + "\n").encode())
    if length > MAX_BYTES:
        warn(f"{path}: has more than the {MAX_BYTES >> 20} MiB that read_uai takes", UserWarning)


def _lines(
    sizes: list[int], scopes: list[list[int]], tables: list[Tensor], as_logs: bool
) -> Iterator[str]:
    yield from ("MARKOV", str(len(sizes)), join(sizes), str(len(scopes)))
    yield from (join([len(scope), *scope]) for scope in scopes)
    for scope, table in zip(scopes, tables):
        rows = table[tuple(slice(sizes[node]) for node in scope)].reshape(-1, sizes[scope[-1]])
        yield from ("", str(rows.numel()))
        yield from (join(map(_log if as_logs else _exp, row)) for row in rows.tolist())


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


def write_evidence(path: PathLike, evidence: Mapping[int, int] | Tensor) -> None:
    """Write a UAI evidence file.

    Args:
        path: the file.
        evidence: {variable: state}, or states [N] with −1 for a free variable.

    Examples:
        >>> torchfbp.io.write_evidence("model.evid", torch.tensor([-1, 2, -1]))
        >>> torchfbp.io.read_evidence("model.evid")
        {1: 2}
    """
    if isinstance(evidence, Tensor):
        if evidence.dim() == 0 or evidence.numel() != len(evidence):
            raise ValueError(f"evidence must have shape [N], not {list(evidence.shape)}")
        states = check_indices("evidence", evidence).flatten().tolist()
        evidence = {variable: state for variable, state in enumerate(states) if state != -1}
    numbers = [int(number) for pair in sorted(evidence.items()) for number in pair]
    write_text(path, join([len(evidence), *numbers]) + "\n")


def write_pr(path: PathLike, log_z: float | Tensor) -> None:
    """Write the UAI competition's PR file.

    Args:
        path: the file.
        log_z: the natural logarithm of Z. The file gets log10 Z, as in the competition.

    Examples:
        >>> from pathlib import Path
        >>> torchfbp.io.write_pr("model.PR", torch.tensor(100.0).log())
        >>> round(float(Path("model.PR").read_text().split()[1]), 4)
        2.0
    """
    write_text(path, pr_text(float(log_z)))


def write_mar(path: PathLike, node_beliefs: Tensor, num_states: Tensor | None = None) -> None:
    """Write the UAI competition's MAR file.

    Args:
        path: the file.
        node_beliefs: the marginals, [N, K].
        num_states: [N]. The zeros past each variable's number are left out.

    Examples:
        >>> from pathlib import Path
        >>> torchfbp.io.write_mar("model.MAR", torch.tensor([[0.25, 0.75]]))
        >>> Path("model.MAR").read_text().split()
        ['MAR', '1', '2', '0.25', '0.75']
    """
    beliefs = zip(node_beliefs.tolist(), _sizes(node_beliefs > 0, num_states))
    write_text(path, mar_text([row[:size] for row, size in beliefs]))


def write_map(path: PathLike, assignment: Tensor, task: str = "MAP") -> None:
    """Write the UAI competition's MAP file.

    Args:
        path: the file.
        assignment: states [N].
        task: the heading, "MAP" or "MPE".

    Examples:
        >>> from pathlib import Path
        >>> torchfbp.io.write_map("model.MAP", torch.tensor([1, 0]))
        >>> Path("model.MAP").read_text().split()
        ['MAP', '2', '1', '0']
    """
    check_choice("task", task, ("MAP", "MPE"))
    write_text(path, map_text(assignment.tolist(), task))


def _sizes(possible: Tensor, num_states: Tensor | None) -> list[int]:
    """`num_states`, kept within the mask `possible` [N, K] and widened to all that it marks.

    It may have been stored for another `x`.
    """
    count, width = possible.shape
    if not isinstance(num_states, Tensor) or num_states.numel() != count:
        return [width] * count
    needed = (possible.cpu() * torch.arange(1, width + 1)).amax(1)
    return num_states.cpu().long().flatten().maximum(needed).clamp(1, width).tolist()


def _log(log: float) -> str:
    return _LOG_OF_ZERO if log == -math.inf else repr(log)


def _exp(log: float) -> str:
    if abs(log) < 690 or log == -math.inf:
        return repr(math.exp(log))
    if abs(log) > 1e14:
        raise ValueError(f"a log-potential of {log:g} is too large for a UAI file; name it *.LG")
    return f"{WIDE_RANGE.exp(Decimal(log)):e}"
