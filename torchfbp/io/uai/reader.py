"""Reading models and evidence in the UAI format."""

import math
import warnings
from collections.abc import Mapping
from itertools import accumulate

import numpy as np
import torch
from torch_geometric.data import Data

from torchfbp.graph.host.host_factors import HostFactors
from torchfbp.inputs.adding_factors import with_stored_factors
from torchfbp.inputs.stored_factors import to_stored
from torchfbp.io.atomic import PathLike
from torchfbp.io.uai.tokens import Tokens

MAX_VARIABLES = 10_000_000
MAX_ENTRIES = 1 << 27
MAX_ARITY = 32  # a larger factor exceeds MAX_ENTRIES, unless some variables have one state


def read_uai(path: PathLike, evidence: PathLike | Mapping[int, int] | None = None) -> Data:
    """Read a MARKOV or BAYES file, plain or gzipped, as a K-state model in float64.

    `x` [N, K] holds log-potentials, where K is the largest number of states; `num_states` [N] has
    each variable's number. In a pairwise file the factors become edges, with the log-tables
    `edge_attr` [E, K, K]. If any factor joins more than two variables there are no edges, and all
    but the unary factors go into `factors`, as from `add_factors`, in the file's order. Either way,
    factors on the same variables are multiplied into the first of them.

    `evidence` is a file or {variable: state}; Z then sums over the assignments that agree with it.
    """
    tokens = Tokens(path)
    header = tokens.take(1, "the header")[0]
    if header.upper() not in ("MARKOV", "BAYES"):
        raise tokens.error(f"the header must be MARKOV or BAYES, not {header[:30]!r}")
    count = tokens.integer("the number of variables", 1, MAX_VARIABLES)
    sizes = [tokens.integer(f"the number of states of variable {v}", 1) for v in range(count)]
    factors = tokens.integer("the number of factors")
    scopes = [_read_scope(tokens, factor, count) for factor in range(factors)]
    is_pairwise = all(len(scope) <= 2 for scope in scopes)
    joined: dict[frozenset[int], list[int]] = {}  # the order of the axes for each set of variables
    for scope in scopes:
        if len(scope) > 1:
            joined.setdefault(frozenset(scope), sorted(scope) if is_pairwise else scope)
    states = max(2, *sizes)
    shapes = [[states if is_pairwise else sizes[v] for v in axes] for axes in joined.values()]
    ends = [0, *accumulate(map(math.prod, shapes))]
    if (entries := count * states + ends[-1]) > MAX_ENTRIES:
        how = f"padded to {states:,} states " if is_pairwise else ""
        shown = f"{entries:,}" if entries < 10**30 else "over 10^30"
        raise tokens.error(f"{how}the model has {shown} entries, past the limit of {MAX_ENTRIES:,}")

    x = np.where(np.arange(states) < np.array(sizes)[:, None], 0.0, -math.inf)
    tables, offset = np.zeros(ends[-1]), 0.0
    places = dict(zip(joined, zip(ends, ends[1:], shapes)))
    for factor, scope in enumerate(scopes):
        shape, what = [sizes[variable] for variable in scope], f"the table of factor {factor}"
        if (claimed := tokens.integer(f"the size of {what}")) != math.prod(shape):
            raise tokens.error(f"{what} needs {math.prod(shape)} entries, not {claimed}")
        table = np.reshape(tokens.logarithms(claimed, what), shape)
        if len(scope) == 0:
            offset += float(table)
        elif len(scope) == 1:
            x[scope[0], : shape[0]] += table
        else:
            table = table.transpose([scope.index(v) for v in joined[frozenset(scope)]])
            first, last, stored_shape = places[frozenset(scope)]
            tables[first:last].reshape(stored_shape)[tuple(map(slice, table.shape))] += table
    if tokens.left:
        raise tokens.error("there is more text after the last table", tokens.position)

    if evidence is not None:
        observed = evidence if isinstance(evidence, Mapping) else read_evidence(evidence)
        source = "evidence" if isinstance(evidence, Mapping) else evidence
        for variable, state in observed.items():
            if not (0 <= variable < count and 0 <= state < sizes[variable]):
                missing = f"variable {variable} with state {state}"
                raise ValueError(f"{source}: the model has no {missing}")
            x[variable, np.arange(states) != state] = -math.inf
    pairs = list(joined.values()) if is_pairwise else []
    data = Data(
        x=torch.as_tensor(x),
        edge_index=torch.tensor(pairs, dtype=torch.long).view(-1, 2).T.contiguous(),
        edge_attr=torch.as_tensor(tables[: len(pairs) * states**2].reshape(-1, states, states)),
        num_nodes=count,
        num_states=torch.tensor(sizes),
        log_offset=torch.tensor([offset], dtype=torch.float64),
    )
    if is_pairwise:
        return data
    listed = HostFactors.of_tables(list(joined.values()), np.array(sizes))
    return with_stored_factors(data, to_stored(listed, torch.as_tensor(tables)))


def _read_scope(tokens: Tokens, factor: int, count: int) -> list[int]:
    arity = tokens.integer(f"the number of variables of factor {factor}", 0, MAX_ARITY)
    scope = [tokens.integer(f"a variable of factor {factor}", 0, count - 1) for _ in range(arity)]
    if len(set(scope)) < arity:
        raise tokens.error(f"factor {factor} names variable {max(scope, key=scope.count)} twice")
    return scope


def read_evidence(path: PathLike) -> dict[int, int]:
    """Read {variable: state} from "n v1 s1 ... vn sn", after an optional sample count of 1."""
    tokens = Tokens(path)
    count = tokens.integer("the number of observed variables")
    if count == 0 and tokens.left:
        warnings.warn(f"{path}: declares no evidence; the rest of it is not used", stacklevel=2)
        return {}
    # The two forms differ in the parity of their length.
    if count == 1 and tokens.left % 2 == 1:
        count = tokens.integer("the number of observed variables")
    if tokens.left != 2 * count:
        raise tokens.error(
            f"{count} observations need {2 * count} numbers, and {tokens.left} follow "
            "(a file of several samples must be split into one file per sample)"
        )
    observed: dict[int, int] = {}
    for _ in range(count):
        variable, state = tokens.integer("a variable"), tokens.integer("a state")
        if observed.setdefault(variable, state) != state:
            raise tokens.error(f"variable {variable} is observed in two states")
    return observed
