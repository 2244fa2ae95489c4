"""Runs one peer on one model, inside the peers' own venv. `bench_peers.py` calls it."""

import json
import sys
import time

import numpy as np


def best_time(function):
    """`function` returns its own timing, so that it can leave out its set-up."""
    function()
    times = [function()]
    while len(times) < 3 and sum(times) < 3:
        times.append(function())
    return min(times)


def pgmax_model(potentials, table):
    from pgmax import fgraph, fgroup, infer, vgroup

    states, height, width = potentials.shape
    nodes = vgroup.NDVarArray(num_states=states, shape=(height, width))
    graph = fgraph.FactorGraph(variable_groups=nodes)
    cells = [[nodes[r, c] for c in range(width)] for r in range(height)]
    pairs = [row[c : c + 2] for row in cells for c in range(width - 1)]
    pairs += [[a, b] for upper, lower in zip(cells, cells[1:]) for a, b in zip(upper, lower)]  # noqa: RUF007
    graph.add_factors(fgroup.PairwiseFactorGroup(pairs, log_potential_matrix=table))
    return infer.build_inferer(graph.bp_state, backend="bp"), nodes


def pgmax(potentials, table):
    import jax
    from pgmax import infer

    bp, nodes = pgmax_model(potentials, table)
    start = bp.init(evidence_updates={nodes: potentials.transpose(1, 2, 0)})
    jitted = jax.jit(
        lambda arrays, sweeps: bp.run(arrays, num_iters=sweeps, damping=0.0, temperature=1.0),
        static_argnums=1,
    )

    def run(sweeps):
        began = time.perf_counter()
        arrays = jax.block_until_ready(jitted(start, sweeps))
        took = time.perf_counter() - began
        beliefs = infer.get_marginals(bp.get_beliefs(arrays))[nodes]
        return took, np.asarray(beliefs).transpose(2, 0, 1)

    return [run]


def pgmax_gradient(potentials, table):
    import jax
    from pgmax import infer

    bp, nodes = pgmax_model(potentials, table)

    def loss(potentials, sweeps):
        start = bp.init(evidence_updates={nodes: potentials.transpose(1, 2, 0)})
        arrays = bp.run(start, num_iters=sweeps, damping=0.0, temperature=1.0)
        return (infer.get_marginals(bp.get_beliefs(arrays))[nodes] ** 2).sum()

    jitted = jax.jit(jax.grad(loss), static_argnums=1)

    def run(sweeps):
        began = time.perf_counter()
        gradient = jax.block_until_ready(jitted(potentials, sweeps))
        return time.perf_counter() - began, np.asarray(gradient)

    return [run]


def fbgbp(potentials, table):
    from fbgbp import FastBinaryGridBeliefPropagation

    shape = np.array(potentials.shape[1:], dtype=np.uint32)
    offsets = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]], dtype=np.int16)
    weights, factors = np.exp(potentials.astype(np.float64)).reshape(2, -1), np.exp(table)

    def run(sweeps, threads):
        bp = FastBinaryGridBeliefPropagation(shape, offsets, *weights, *factors[0])
        began = time.perf_counter()
        bp.run(precision=1e-300, max_iter=sweeps, n_threads=threads)
        took, white = time.perf_counter() - began, bp.marginals()
        return took, np.stack([1 - white, white]).reshape(potentials.shape)

    return [lambda sweeps, threads=threads: run(sweeps, threads) for threads in (1, 2)]


def main():
    peer, case = sys.argv[1], np.load(sys.argv[2])
    build = {"PGMax": pgmax, "PGMax gradient": pgmax_gradient, "fbgbp": fbgbp}[peer]
    runs = build(case["potentials"], case["table"])
    # Its parallel sweeps are ours, so it needs as many; the error below shows that it does.
    sweeps = int(case["sweeps"])
    timings = [[best_time(lambda r=r, n=n: r(n)[0]) for n in (2, sweeps)] for r in runs]
    few, many = min(timings, key=lambda pair: pair[1])
    error = float(np.abs(runs[0](sweeps)[1] - case["expected"]).max())
    print(json.dumps({"sweep": (many - few) / (sweeps - 2), "solve": many, "error": error}))


if __name__ == "__main__":
    main()
