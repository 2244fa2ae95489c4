"""Other solvers for the best assignment. Each returns its states, a bound or None, and its seconds.

They get at least the time that is asked for, and building their models is not counted.
"""

import math
import multiprocessing
import time
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy import sparse

_LOADING = 600  # seconds that toulbar2 may take beyond its limit before it is stopped
_FINISHED = 0.9  # toulbar2 has finished its proof if it returns within this share of its limit
_READS = 4  # annealing runs that share the time


class Tables(NamedTuple):
    potentials: np.ndarray  # [N, K]
    tables: np.ndarray  # [E, K, K] or [1, K, K]
    weights: np.ndarray  # [E], positive
    ends: np.ndarray  # [2, E]

    def score(self, states):
        which = np.arange(len(self.weights)) % len(self.tables)
        pairs = self.weights * self.tables[which, states[self.ends[0]], states[self.ends[1]]]
        return self.potentials[np.arange(len(states)), states].sum() + pairs.sum()

    def costs(self):
        """Each node's possible states, and the costs of nodes and edges over those, from 0 up."""
        live = [np.flatnonzero(row > -math.inf) for row in self.potentials]
        yield live
        for node, states in enumerate(live):
            yield [node], self.potentials[node].max() - self.potentials[node, states]
        for edge, (a, b) in enumerate(self.ends.T.tolist()):
            table = self.weights[edge] * self.tables[edge % len(self.tables)][live[a]][:, live[b]]
            yield [a, b], table.max() - table


def installed():
    solvers = {"pytoulbar2": ("toulbar2", toulbar2), "dimod": ("dwave-samplers", annealing)}
    return dict(solver for module, solver in solvers.items() if find_spec(module))


def toulbar2(model, seconds):
    """The better of its default search and its neighbourhood search, each with all the time."""
    runs = []
    for neighbourhoods in False, True:
        # It keeps its options in globals.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            run = pool.apply_async(_toulbar2, (model, math.ceil(seconds), neighbourhoods))
            try:
                runs.append(run.get(seconds + _LOADING))
            except multiprocessing.TimeoutError:
                continue
    runs = [run for run in runs if run[0] is not None]
    if not runs:
        return None, None, None
    states, _, taken = max(runs, key=lambda run: model.score(run[0]))
    upper = min(run[1] for run in runs)
    return states, upper if upper < math.inf else None, taken


def _toulbar2(model, seconds, neighbourhoods):
    import pytoulbar2

    terms = model.costs()
    live = next(terms)
    network = pytoulbar2.CFN(1e11, resolution=6, vns=-1 if neighbourhoods else None, verbose=-1)
    for node, states in enumerate(live):
        network.AddVariable(f"x{node}", range(len(states)))
    for scope, costs in terms:
        network.AddFunction(scope, costs.clip(max=1e11).ravel().tolist())
    start = time.perf_counter()
    found = network.Solve(timeLimit=seconds)
    taken = time.perf_counter() - start
    if found is None:
        return None, None, taken
    values, cost, _ = found
    states = np.array([own[value] for own, value in zip(live, values)])
    if neighbourhoods:  # that search proves nothing
        return states, math.inf, taken
    least = cost if taken < _FINISHED * seconds else network.GetDDualBound()
    return states, model.score(states) + cost - least, taken


def annealing(model, seconds):
    """It takes two-state variables only, so each of more states becomes one, with a penalty."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    terms = model.costs()
    live, terms = next(terms), list(terms)
    starts = np.cumsum([0, *map(len, live)])
    matrix, dearest = sparse.lil_matrix((starts[-1], starts[-1])), np.zeros(len(live))
    for scope, costs in terms:
        costs = np.nan_to_num(costs, posinf=1e3 * (1 + costs[costs < math.inf].max()))
        block = tuple(slice(starts[node], starts[node + 1]) for node in (scope[0], scope[-1]))
        matrix[block] += np.diag(costs) if len(scope) == 1 else costs
        dearest[scope] += costs.mean()
    is_binary = all(len(states) == 2 for states in live)
    for node, size in enumerate([] if is_binary else np.diff(starts)):
        block = slice(starts[node], starts[node + 1])
        matrix[block, block] += dearest[node] * (1 - 2 * np.eye(size))
    qubo = dimod.BQM(matrix.toarray(), "BINARY")
    if is_binary:  # the first of two variables is 1 less the second
        spread = sparse.kron(sparse.eye(len(live)), [[-1], [1]]).tocsr()
        firsts, matrix = np.tile([1.0, 0.0], len(live)), matrix.tocsr()
        qubo = dimod.BQM((spread.T @ matrix @ spread).toarray(), "BINARY")
        qubo.add_linear_from_array(spread.T @ (matrix + matrix.T) @ firsts)

    sampler, sweeps, taken = SimulatedAnnealingSampler(), 100, 0.0
    while taken < seconds:  # only the last, longest call counts
        sweeps = math.ceil(sweeps * min(10, 1.1 * seconds / taken)) if taken else sweeps
        start = time.perf_counter()
        samples = sampler.sample(qubo, num_reads=_READS, num_sweeps=sweeps, seed=0)
        taken = time.perf_counter() - start
    found = []
    for bits in samples.record.sample[:, np.argsort(list(samples.variables))]:
        chosen = bits if is_binary else [each.argmax() for each in np.split(bits, starts[1:-1])]
        found.append(np.array([own[number] for own, number in zip(live, chosen)]))
    return max(found, key=model.score), None, taken
