"""Bounds on log Z from eliminating what fits: mini-buckets above, and conditioning below."""

import math
import random

from torchfbp.errors import TooWideError
from torchfbp.graph.model import Model
from torchfbp.inference.elimination.beam_search import beam, conditioned
from torchfbp.inference.elimination.mini_buckets import MiniBuckets
from torchfbp.inference.elimination.terms import Terms

_ENTRIES = 1 << 25  # of all mini-buckets: about a second
_ENTRIES_PER_TABLE = 1 << 6  # the least ratio of that to the largest table, once variables are held
_BEAM = 256


def bucket_bounds(graph: Model) -> tuple[float, float]:
    """The lower and upper bounds, without the offset. If the graph is narrow both are log Z."""
    terms = Terms(graph)
    try:
        tables, order = terms.tables(all_at_once=True), terms.order()
    except TooWideError:
        return -math.inf, math.inf
    guide = MiniBuckets(tables, order, _ENTRIES)
    upper = float(guide.bound)
    if guide.is_exact or upper == -math.inf:
        return upper, upper
    chosen = beam(guide, _BEAM)[0]
    chosen = terms.allowed_assignment() if chosen is None else chosen
    if chosen is None:
        return -math.inf, upper
    largest = _ENTRIES // max(_ENTRIES_PER_TABLE, len(order) // 8)
    narrowed, _ = conditioned(tables, order, chosen, largest, random.Random(0))
    return float(MiniBuckets(narrowed, order, math.inf).bound), upper
