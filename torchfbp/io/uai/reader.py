"""Reading models and evidence in the UAI format, as a stream, in linear time and memory."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch_geometric.data import Data

from torchfbp._core.atomic import PathLike
from torchfbp.errors import warn
from torchfbp.graph.host.host_factors import HostFactors, ranges
from torchfbp.inputs.convert import model_data
from torchfbp.inputs.factor_data import with_factors
from torchfbp.io.uai.diagnosis import transposed_tables, zero_factor
from torchfbp.io.uai.listing import Group, Listing
from torchfbp.io.uai.parsing import MAX_ENTRIES, MAX_VARIABLES, read_entries, read_preamble
from torchfbp.io.uai.tokens import open_tokens


def read_uai(path: PathLike, evidence: PathLike | Mapping[int, int] | None = None) -> Data:
    """Read a MARKOV or BAYES file as a K-state model in float64.

    It warns of a factor that makes Z zero, and of BAYES tables that sum to one over another
    variable than their last.

    Args:
        path: it may be packed with gzip, bzip2 or xz. If its name ends in .LG, before any suffix of
            theirs, its entries are natural logarithms.
        evidence: a file or {variable: state}. Z then sums over the assignments that agree with it.

    Returns:
        A `Data`. `x` [N, K] holds log-potentials, where K is the largest number of states, and
        `num_states` [N] has each variable's number. In a pairwise file the factors become edges,
        with the log-tables `edge_attr` [E, K, K]. If any factor joins more than two variables there
        are no edges, and all but the unary factors go into `factors`, as from `add_factors`, in the
        file's order. Either way, factors on the same variables are multiplied into the first of
        them.

    Examples:
        >>> torchfbp.io.write_uai("model.uai", torchfbp.ensembles.lattice(2, coupling=1.0))
        >>> data = torchfbp.io.read_uai("model.uai", evidence={0: 1})
        >>> torchfbp.decode(data).assignment
        tensor([1, 1, 1, 1])
    """
    with open_tokens(path) as tokens:
        kind, listing = read_preamble(tokens)
        if (excess := _excess(listing)) is not None:
            raise tokens.error(excess)
        entries = read_entries(tokens, listing)
    agrees = _agreeing_states(listing.sizes, evidence)
    merged = _Merged(listing, entries, np.where(agrees, 0.0, -math.inf))
    for problem in (
        transposed_tables(listing, entries) if kind == "BAYES" else None,
        zero_factor(listing, entries, agrees, merged.x, merged.products),
    ):
        if problem is not None:
            warn(f"{path}: {problem}", UserWarning)
    return merged.data()


def _width(sizes: np.ndarray) -> int:
    return max(2, int(sizes.max()))


def _is_pairwise(listing: Listing) -> bool:
    return bool(listing.arity.max(initial=0) <= 2)


def _kept(listing: Listing) -> np.ndarray:
    """The factors that get a table of their own."""
    is_first = listing.first_alike == np.arange(len(listing.arity))
    return np.flatnonzero(is_first & (listing.arity > 1))


def _excess(listing: Listing) -> str | None:
    """How the model, or the tables as they are listed, would pass the limit on entries."""
    states, kept, is_pairwise = _width(listing.sizes), _kept(listing), _is_pairwise(listing)
    tables = len(kept) * states**2 if is_pairwise else listing.size[kept].sum()
    stored, listed = len(listing.sizes) * states + tables, listing.size.sum()
    if (entries := max(stored, listed)) <= MAX_ENTRIES:
        return None
    how = f"padded to {states:,} states " if is_pairwise and stored > listed else ""
    shown = f"{int(entries):,}" if entries < 10**15 else "over 10^15"
    return f"{how}the model has {shown} entries, past the limit of {MAX_ENTRIES:,}"


class _Merged:
    """Multiplies each listed factor into the offset, into `x`, or into the table that is kept."""

    def __init__(self, listing: Listing, entries: np.ndarray, x: np.ndarray) -> None:
        self.listing, self.x, self.offset = listing, x, np.zeros(1)
        self.kept, self.is_pairwise = _kept(listing), _is_pairwise(listing)
        arity = listing.arity[self.kept]
        variable = listing.variable[ranges(listing.first_link[self.kept], arity)].astype(np.int64)
        lengths = listing.sizes[variable]
        if self.is_pairwise:
            variable = np.sort(variable.reshape(-1, 2), 1).ravel()
            lengths = np.full_like(variable, x.shape[1])
        no_counts, none_negated = np.zeros(len(arity), bool), np.zeros(len(variable), bool)
        host = HostFactors(len(x), arity, no_counts, arity, variable, lengths, none_negated)
        self.host = replace(host, start=host.first_entry)
        self.tables = np.zeros(host.size.sum())
        for group in listing.groups:
            target, places = self._places(group)
            with np.errstate(over="ignore"):
                np.add.at(target, places.ravel(), listing.tables(group, entries).ravel())

    def _places(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        """The array that a group's tables go into, and the place [n, S] of each entry."""
        scopes, host = self.listing.variable[group.links].astype(np.int64), self.host
        if len(group.shape) == 0:
            return self.offset, np.zeros((len(scopes), 1), np.int64)
        if len(group.shape) == 1:
            return self.x.reshape(-1), scopes * self.x.shape[1] + np.arange(group.shape[0])
        kept = np.searchsorted(self.kept, self.listing.first_alike[group.factors])
        links = host.first_link[kept, None] + np.arange(len(group.shape))
        by_variable = np.take_along_axis(links, host.variable[links].argsort(1), 1)
        strides = host.stride[np.take_along_axis(by_variable, scopes.argsort(1).argsort(1), 1)]
        places = host.start[kept, None]
        for stride, size in zip(strides.T, group.shape):
            steps = stride[:, None] * np.arange(size)
            places = (places[:, :, None] + steps[:, None]).reshape(len(scopes), -1)
        return self.tables, places

    def products(self, group: Group) -> np.ndarray:
        target, places = self._places(group)
        return target[places]

    def data(self) -> Data:
        x, tables, offset = map(torch.as_tensor, (self.x, self.tables, self.offset))
        sizes, states = torch.tensor(self.listing.sizes), x.shape[1]
        if self.is_pairwise:
            edge_index = torch.as_tensor(self.host.variable).view(-1, 2).T.contiguous()
            return model_data(x, edge_index, tables.view(-1, states, states), offset, sizes)
        data = model_data(x, sizes.new_zeros(2, 0), x.new_zeros(0, states, states), offset, sizes)
        return with_factors(data, self.host, tables)


def _agreeing_states(
    sizes: np.ndarray, evidence: PathLike | Mapping[int, int] | None
) -> np.ndarray:
    """A mask [N, K] of the states that exist and agree with the evidence."""
    agrees = np.arange(_width(sizes)) < sizes[:, None]
    if evidence is not None:
        observed = evidence if isinstance(evidence, Mapping) else read_evidence(evidence)
        source = "evidence" if isinstance(evidence, Mapping) else evidence
        for variable, state in observed.items():
            is_whole = variable == int(variable) and state == int(state)
            if not (is_whole and 0 <= variable < len(sizes) and 0 <= state < sizes[int(variable)]):
                missing = f"variable {variable} with state {state}"
                raise ValueError(f"{source}: the model has no {missing}")
            agrees[int(variable)] = False
            agrees[int(variable), int(state)] = True
    return agrees


def read_evidence(path: PathLike) -> dict[int, int]:
    """Read a UAI evidence file.

    Args:
        path: it holds "n v1 s1 ... vn sn", after an optional sample count of 1.

    Returns:
        The mapping {variable: state}.

    Examples:
        >>> torchfbp.io.write_evidence("model.evid", {0: 1, 3: 0})
        >>> torchfbp.io.read_evidence("model.evid")
        {0: 1, 3: 0}
    """
    with open_tokens(path) as tokens:
        count = tokens.integer("the number of observed variables", 0, MAX_VARIABLES)
        if count == 0 and not tokens.at_end():
            warn(f"{path}: declares no evidence; the rest of it is not used", UserWarning)
            return {}
        numbers: list[int] = []  # that are read, but not yet part of an observation
        if count == 1:
            while len(numbers) < 2 and not tokens.at_end():
                numbers.append(tokens.integer("a variable or a state"))
            # With any other length than "1 v s", the 1 has counted samples.
            if numbers and (len(numbers) == 1 or not tokens.at_end()):
                count = numbers.pop(0)
        observed: dict[int, int] = {}
        several = "(a file of several samples must be split into one file per sample)"
        for done in range(count):
            while len(numbers) < 2:
                if tokens.at_end():
                    raise tokens.ended(f"after {done:,} of {count:,} observations {several}")
                numbers.append(tokens.integer("a state" if numbers else "a variable"))
            (variable, state), numbers = numbers, []
            if variable >= MAX_VARIABLES:
                raise tokens.error(f"variable {variable} is past the limit of {MAX_VARIABLES:,}")
            if observed.setdefault(variable, state) != state:
                raise tokens.error(f"variable {variable} is observed in two states")
        if numbers or tokens.take(1):
            raise tokens.error(f"there is more text after {count:,} observations {several}")
        return observed
