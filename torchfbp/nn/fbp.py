"""Fractional belief propagation on an edge list."""

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.syncing import without_sync
from torchfbp.graph.rho import RHO_NAMES, rho_name
from torchfbp.graph.topology import Topology, prepare
from torchfbp.inference.decode.decoder import DEFAULT_SWEEPS, decode
from torchfbp.inference.decode.decoding import Decoding
from torchfbp.inference.sampling.estimate import Estimate, estimate
from torchfbp.inputs.adjacency import is_sparse
from torchfbp.inputs.edge_lists import read_model
from torchfbp.inputs.pyg_data import Inputs, from_adjacency, unpack
from torchfbp.nn.layer import FractionalLayer
from torchfbp.nn.results import FBPResult
from torchfbp.nn.solved_model import SolvedModel


class GraphLayer(FractionalLayer):
    """What the layers for edge lists share."""

    _RHO_NAMES = RHO_NAMES

    def prepare(
        self,
        edge_index: Tensor,
        num_nodes: int,
        batch: Tensor | None = None,
        num_graphs: int | None = None,
    ) -> Topology:
        """Check and merge the edges and compute ρ once, for a graph that is used many times.

        Args:
            edge_index: [2, E].
            num_nodes: the number of nodes, N.
            batch: [N], each node's graph.
            num_graphs: saves reading that count from `batch`.

        Returns:
            A `Topology`, to pass in place of `edge_index`.
        """
        if is_sparse(edge_index):
            edge_index = from_adjacency("edge_index", edge_index, num_nodes, ordered=True)[0]
        return prepare(edge_index, num_nodes, batch, num_graphs, rho_name(self.rho))

    def _solve(
        self, inputs: Inputs, init: Tensor | None = None, lam: float | Tensor | None = None
    ) -> SolvedModel:
        options = self._options()
        with without_sync(options.fixed):
            model, rho = read_model(inputs, self.rho, self._cache)
            return SolvedModel.of(model, rho, self._lam_like(lam, model.field), options, init)


class FBP(GraphLayer):
    """Fractional belief propagation for p(x) ∝ exp(Σ θ_a(x_a) + Σ θ_ab(x_a, x_b)).

    Each edge has the weight r = ρ + λ(1 − ρ): λ = 0 is tree-reweighted BP, λ = 1 is loopy BP,
    and as λ grows beyond 1 it tends to mean field. The beliefs B and messages m satisfy

        B_a(x)     ∝ exp θ_a(x) · Π_b m_{b→a}(x)^r_ab
        m_{a→b}(y) ∝ Σ_x exp(θ_ab(x, y) / r_ab) · B_a(x) / m_{b→a}(x)

    Args:
        lam: λ in [0, `max_lam`], or a tensor [G] with one per graph. A tensor receives gradients.
        rho: the edge appearance probabilities ρ: "auto" (always valid), "uniform" (the paper's),
            "resistance", "degree", or values in (0, 1], one for all edges or a tensor [E].
        learn_lam: make λ a parameter, kept in [0, `max_lam`].
        max_iter: the maximum number of sweeps and Newton steps, summed over all starts.
        tol: the residual to reach; by default 1e-5, or 1e-10 in float64. With 0, exactly
            `max_iter` parallel sweeps run from one start, with no warning or host synchronisation.
        damping: the fraction of the old message that a sweep keeps.
        backward: "implicit" differentiates the fixed point; "unrolled" the sweeps themselves.
        on_nonconvergence: "warn", "raise" or "ignore".
        compile: fuse the sweep with `torch.compile`, where neither Triton nor Numba takes it.
        multistart: where there may be several fixed points, keep the best of several starts.
        max_lam: the upper limit on λ, fixed or learned; at most 10,000.

    Shapes:
        Ising: `x` holds fields [N] or [N, 1]; `edge_attr` couplings [E], [E, 1] or a scalar.

        K states: `x` holds log-potentials [N, K]; `edge_attr` log-tables [E, K, K], one shared
        [K, K], or Potts weights [E].

        With a `compatibility` μ [K, K], `edge_attr` holds the weights w, by default 1, of
        θ_ab(x, y) = w_ab · μ[x, y]. If μ is constant beyond a band around its diagonal, a message
        costs O(K · band).

        An edge may be listed once or in both directions. `edge_index` may be a sparse `adj_t`,
        whose values are the default `edge_attr`.

        A `Data` may also have factors θ_f on any number of variables: see `add_factors`. Each has
        one weight r_f, and a tensor `rho` is then [E + F], with the edges first.

    Examples:
        Two spins are a tree, so log Z^(λ) is the exact log(4 cosh J) at every λ.

        >>> h, pair = torch.zeros(2), torch.tensor([[0], [1]])
        >>> J = torch.tensor(0.5, requires_grad=True)
        >>> out = torchfbp.FBP(lam=0.5)(h, pair, J)
        >>> out.log_z.backward()
        >>> print(f"{out.log_z.item():.3f} {J.grad:.3f}")  # the gradient is tanh J
        1.506 0.462
    """

    def forward(
        self,
        x: Tensor | Data,
        edge_index: Tensor | Topology | None = None,
        edge_attr: Tensor | float | None = None,
        batch: Tensor | None = None,
        *,
        init: Tensor | None = None,
        evidence: Tensor | None = None,
        num_graphs: int | None = None,
        lam: float | Tensor | None = None,
        compatibility: Tensor | None = None,
        band: int | None = None,
    ) -> FBPResult:
        """Run belief propagation on tensors, or on a `Data` or `Batch` passed as `x`.

        Args:
            x: fields [N] or log-potentials [N, K]; or a whole model, with no other positional
                argument.
            edge_index: [2, E], a sparse `adj_t`, or the result of `prepare`.
            edge_attr: the couplings, in one of the class's shapes.
            batch: [N], each node's graph.
            init: an earlier result's `messages`, to start from.
            evidence: [N], a state for each clamped node, and −1 for the others. It replaces a
                `Data`'s own.
            num_graphs: saves reading that count from `batch`.
            lam: a number or a tensor [G], in place of the layer's λ.
            compatibility: μ [K, K]. It replaces a `Data`'s own.
            band: says that μ is constant where |x − y| > band. Give it where the layer cannot read
                that from the values: with tol=0 off the CPU, and under a tracer.

        Returns:
            An `FBPResult`, with `log_z` [G], `node_beliefs` [N, K] and `converged` [G].
        """
        if not isinstance(x, Data):
            inputs = Inputs(x, edge_index, edge_attr, batch, num_graphs, evidence)  # type: ignore[arg-type]
            inputs.compatibility = compatibility
        elif any(given is not None for given in (edge_index, edge_attr, batch)):
            raise TypeError("pass either a Data or x, edge_index, edge_attr and batch")
        else:
            inputs = unpack(x, evidence, compatibility)
        inputs.band = band
        return FBPResult(self._solve(inputs, init, lam))

    def estimate(
        self,
        data: Data,
        method: str = "smc",
        num_samples: int | None = None,
        generator: torch.Generator | None = None,
        effort: float = 1.0,
    ) -> Estimate:
        """Estimate the true log Z = log Z^(λ) + log Z̃^(λ) by sampling. It carries no gradient.

        Args:
            data: a `Data` or `Batch`.
            method: "importance" is the paper's estimator, which draws from the product of the
                beliefs. "smc" anneals particles from a product of beliefs to the model, and repeats
                with more work until its error is small. With factors, it instead draws the
                particles variable by variable from mini-buckets.
            num_samples: the draws or particles. By default the method chooses.
            generator: the source of random numbers.
            effort: scales the limit on the work of "smc".

        Returns:
            An `Estimate`, with `log_z`, `log_correction` (log Z̃), `std_error` and `reliable`, each
            [G].

        Examples:
            >>> data = torchfbp.ensembles.lattice(4, coupling=0.4, field=0.1)
            >>> found = torchfbp.FBP().estimate(data)
            >>> bool(found.reliable), bool(abs(found.log_z - torchfbp.exact(data).log_z) < 0.1)
            (True, True)
        """
        with torch.no_grad():
            solved = self._solve(unpack(data))
            model, point = solved.model, solved.point
            beliefs, log_z = point.log_beliefs(), model.per_graph(point.log_z())
            return estimate(model, beliefs, log_z, method, num_samples, generator, effort)

    def decode(
        self,
        data: Data,
        sweeps: int = DEFAULT_SWEEPS,
        *,
        effort: float = 1.0,
        evidence: Tensor | None = None,
        compatibility: Tensor | None = None,
    ) -> Decoding:
        """Run `torchfbp.decode`, which does not depend on λ or on the layer's other options.

        Args:
            data: a `Data` or `Batch`.
            sweeps: the most sweeps to spend on the bound.
            effort: scales the search; with 0 only the sweeps run.
            evidence: [N], a state for each clamped node, and −1 for the others.
            compatibility: μ [K, K], in place of that of `data`.

        Returns:
            A `Decoding`, with the `assignment` [N], its `score` and an `upper` bound.

        Examples:
            >>> torchfbp.FBP().decode(torchfbp.ensembles.lattice(2, field=-0.5)).assignment
            tensor([0, 0, 0, 0])
        """
        return decode(data, sweeps, effort=effort, evidence=evidence, compatibility=compatibility)
