"""From the words of a UAI file to its `Listing` and entries. Arrays grow only as text is read."""

import math
import re
from array import array
from decimal import MAX_EMAX, MIN_EMIN, Context
from pathlib import Path

import numpy as np

from torchfbp._core.atomic import PathLike
from torchfbp.graph.potentials import MAX_COUPLING
from torchfbp.io.uai.listing import Listing
from torchfbp.io.uai.text_stream import COMPRESSIONS
from torchfbp.io.uai.tokens import Tokens, is_whole

MAX_VARIABLES = 10_000_000
MAX_FACTORS = 1 << 24  # more than the longest text holds, unless they repeat a few variables
MAX_ENTRIES = 1 << 27
MAX_ARITY = 32  # a larger factor exceeds MAX_ENTRIES, unless some variables have one state
WIDE_RANGE = Context(prec=17, Emin=MIN_EMIN, Emax=MAX_EMAX)
_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d{1,15})?", re.ASCII)
_NOT_IN_NUMBERS = re.compile(r"[^0-9.eE+-]")  # without these, `float` takes no more than _NUMBER
_MINUS_INFINITY = "-inf", "-infinity"


def holds_logarithms(path: PathLike) -> bool:
    """Whether it is named as an LG file. Nothing in the text tells."""
    name = Path(str(path).lower())
    return (name.stem if name.suffix in COMPRESSIONS else name.name).endswith(".lg")


def read_preamble(tokens: Tokens) -> tuple[str, Listing]:
    """The kind of network, "MARKOV" or "BAYES", and its variables and scopes."""
    header = tokens.word("the header")
    if header.upper() not in ("MARKOV", "BAYES"):
        raise tokens.error(f"the header must be MARKOV or BAYES, not {header[:30]!r}")
    count = tokens.integer("the number of variables", 1, MAX_VARIABLES)
    sizes, arities, variables = array("q"), array("q"), array("i")
    for variable in range(count):
        sizes.append(tokens.integer(f"the number of states of variable {variable}", 1, MAX_ENTRIES))
    for factor in range(tokens.integer("the number of factors", 0, MAX_FACTORS)):
        arity = tokens.integer(f"the number of variables of factor {factor}", 0, MAX_ARITY)
        what = f"a variable of factor {factor}"
        scope = [tokens.integer(what, 0, count - 1) for _ in range(arity)]
        if len(set(scope)) < arity:
            twice = max(scope, key=scope.count)
            raise tokens.error(f"factor {factor} names variable {twice} twice")
        arities.append(arity)
        variables.extend(scope)
    return header.upper(), Listing(np.asarray(sizes), np.asarray(arities), np.asarray(variables))


def read_entries(tokens: Tokens, listing: Listing) -> np.ndarray:
    """The logarithms of all tables' entries, in the file's order."""
    sizes, are_logs = listing.size.astype(np.int64), holds_logarithms(tokens.path)
    # Counted in words: each table is its size, then its entries.
    ends, done, entries = np.cumsum(sizes + 1), 0, array("d")
    heads, total = ends - sizes - 1, int(sizes.sum()) + len(sizes)
    while done < total:
        if not (words := tokens.take(total - done)):
            factor = np.searchsorted(ends, done, "right")
            short = f"{min(ends[factor] - done, sizes[factor]):,} of {sizes[factor]:,} values short"
            raise tokens.ended(f"in the table of factor {factor}, {short}")
        numbers = _numbers(words)
        logs = numbers if are_logs else _logarithms(numbers, words)
        begun = slice(*np.searchsorted(heads, [done, done + len(words)]))
        own_heads, is_good = heads[begun] - done, logs <= MAX_COUPLING
        is_good[own_heads] = numbers[own_heads] == sizes[begun]
        for place in np.flatnonzero(~is_good)[:1].tolist():
            factor = np.searchsorted(ends, done + place, "right")
            size = int(sizes[factor]) if heads[factor] == done + place else None
            problem = _problem(words[place], size, are_logs)
            raise tokens.error(f"the table of factor {factor} {problem}", len(words) - 1 - place)
        entries.frombytes(np.delete(logs, own_heads).tobytes())
        done += len(words)
    if tokens.take(1):
        raise tokens.error("there is more text after the last table")
    return np.asarray(entries)


def _numbers(words: list[str]) -> np.ndarray:
    """NaN for a word that is no number."""
    if not _NOT_IN_NUMBERS.search("".join(words)):
        try:
            return np.fromiter(map(float, words), float, len(words))
        except ValueError:
            pass
    return np.array([float(word) if _is_number(word) else math.nan for word in words])


def _is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) or word.lower() in _MINUS_INFINITY


def _logarithms(numbers: np.ndarray, words: list[str]) -> np.ndarray:
    """NaN for a negative number. Those beyond a float's range are read again from their words."""
    with np.errstate(all="ignore"):
        logs = np.log(numbers)
    places = np.flatnonzero(np.abs(logs) > 690)
    extreme = [words[place] for place in places.tolist()]
    known = {word: _wide_logarithm(word) for word in set(extreme)}  # most are "0"
    logs[places] = [known[word] for word in extreme]
    return logs


def _wide_logarithm(word: str) -> float:
    if not _NUMBER.fullmatch(word) or (number := WIDE_RANGE.create_decimal(word)) < 0:
        return math.nan
    if number == 0:
        return -math.inf
    power = number.adjusted()
    return math.log(number.scaleb(-power, WIDE_RANGE)) + power * math.log(10)


def _problem(word: str, size: int | None, are_logs: bool) -> str:
    """What is wrong with a word in the place of a table's `size`, or else of an entry."""
    if size is not None:
        return f"needs {size} entries, not {word if is_whole(word) else repr(word[:30])}"
    if not _is_number(word):
        hint = "; write decimals with a point, and no commas" if "," in word else ""
        return f"holds {word[:30]!r}, not a number{hint}"
    if are_logs:
        return f"holds the logarithm {word[:30]}, past the limit of {MAX_COUPLING:g}"
    return f"holds the negative entry {word[:30]}; a file of logarithms must be named *.LG"
