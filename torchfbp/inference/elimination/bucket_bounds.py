"""Bounds on log Z from eliminating what fits: mini-buckets above, and conditioning below."""

import math
import random

from torchfbp.graph.factors.model import FactorModel
from torchfbp.inference.elimination.beam_search import allowed_assignment, beam, conditioned
from torchfbp.inference.elimination.factor_terms import MAX_ENTRIES, FactorTerms
from torchfbp.inference.elimination.mini_buckets import MiniBuckets

_ENTRIES = 1 << 25  # of all mini-buckets: about a second
_ENTRIES_PER_TABLE = 1 << 6  # of those, for each of the largest table's, once variables are held
_BEAM = 256


def bucket_bounds(graph: FactorModel) -> tuple[float, float]:
    """The lower and the upper, without the offset. Where the graph is narrow both are log Z."""
    terms = FactorTerms(graph)
    if terms.num_entries > MAX_ENTRIES:
        return -math.inf, math.inf
    tables, order = terms.tables(), terms.any_order().nodes
    guide = MiniBuckets(tables, order, _ENTRIES)
    upper = float(guide.bound)
    if guide.is_exact or upper == -math.inf:
        return upper, upper
    chosen = beam(guide, _BEAM)[0]
    chosen = allowed_assignment(graph, terms) if chosen is None else chosen
    if chosen is None:
        return -math.inf, upper
    largest = _ENTRIES // max(_ENTRIES_PER_TABLE, len(order) // 8)
    narrowed, _ = conditioned(tables, order, chosen, largest, random.Random(0))
    return float(MiniBuckets(narrowed, order, math.inf).bound), upper
