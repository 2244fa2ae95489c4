"""Fractional belief propagation on image lattices."""

import torch
from torch import Tensor

from torchfbp._core.checks import check_tensor
from torchfbp._core.containers import map_tensors
from torchfbp._core.syncing import without_sync
from torchfbp._core.tensors import has_float64
from torchfbp.inference.decode.decoder import DEFAULT_SWEEPS, decode_model
from torchfbp.inference.decode.decoding import Decoding
from torchfbp.inputs.grids import GridCoupling, read_grid
from torchfbp.nn.layer import FractionalLayer
from torchfbp.nn.results import GridResult
from torchfbp.nn.solved_model import SolvedModel


class LatticeLayer(FractionalLayer):
    """What the layers for images share."""

    _RHO_NAMES = ("auto", "uniform")

    def _solve(
        self,
        field: Tensor,
        coupling: GridCoupling,
        evidence: Tensor | None,
        mask: Tensor | None,
        compatibility: Tensor | None,
        band: int | None = None,
        init: Tensor | None = None,
        lam: float | Tensor | None = None,
    ) -> SolvedModel:
        options = self._options()
        with without_sync(options.fixed):
            model = read_grid(field, coupling, evidence, mask, compatibility, band)
            lam = self._lam_like(lam, model.field)
            return SolvedModel.of(model, self.rho, lam, options, init)

    @torch.no_grad()
    def _decode(
        self,
        field: Tensor,
        coupling: GridCoupling,
        evidence: Tensor | None,
        mask: Tensor | None,
        compatibility: Tensor | None,
        sweeps: int,
        effort: float,
    ) -> Decoding:
        inputs = field, coupling, evidence, mask, compatibility
        if not has_float64(device := check_tensor("field", field).device):
            inputs = map_tensors(Tensor.cpu, inputs)  # reading would round the evidence's sum
        return decode_model(read_grid(*inputs), sweeps, effort).to(device)


class GridFBP(LatticeLayer):
    """`FBP` on open four-neighbour lattices, by shifts instead of index tensors.

    Args:
        lam: λ in [0, `max_lam`], or a tensor [B] with one per image.
        rho: "auto" or "uniform" for (HW − 1) / E, or one number. Any ρ ≤ ½ is valid on every
            lattice.
        learn_lam: make λ a parameter.
        max_iter: the maximum number of sweeps and Newton steps.
        tol: the residual to reach. With 0, exactly `max_iter` sweeps run.
        damping: the fraction of the old message that a sweep keeps.
        backward: "implicit" or "unrolled", as for `FBP`.
        on_nonconvergence: "warn", "raise" or "ignore".
        compile: fuse the sweep with `torch.compile`, as for `FBP`.
        multistart: keep the best of several starts.
        max_lam: the upper limit on λ.

    Shapes:
        `field` holds Ising fields [B, H, W], or log-potentials [B, K, H, W].

        `coupling` is J, or the Potts weight for K states, as one of

        - a scalar;
        - a pair of maps (horizontal, vertical) that broadcast to [B, H, W − 1], [B, H − 1, W];
        - one tensor [B, 2, H, W] of the edges to the right of and below each pixel.

        For K states it may also be a shared log-table [K, K] (left or upper pixel first), or a pair
        of table maps [B, H, W − 1, K, K] and [B, H − 1, W, K, K], of which one may be Potts.

        With a `compatibility` μ [K, K], `coupling` is the weight w in θ_ab(x, y) = w_ab · μ[x, y].

    Examples:
        >>> field = torch.ones(1, 3, 3)
        >>> field[0, 1, 1] = -1.0  # the middle pixel disagrees, and is outvoted
        >>> torchfbp.GridFBP()(field, 0.8).node_beliefs.argmax(1)
        tensor([[[1, 1, 1],
                 [1, 1, 1],
                 [1, 1, 1]]])
    """

    def forward(
        self,
        field: Tensor,
        coupling: GridCoupling,
        *,
        init: Tensor | None = None,
        lam: float | Tensor | None = None,
        evidence: Tensor | None = None,
        mask: Tensor | None = None,
        compatibility: Tensor | None = None,
        band: int | None = None,
    ) -> GridResult:
        """Run belief propagation on a batch of images.

        Args:
            field: Ising fields [B, H, W], or log-potentials [B, K, H, W].
            coupling: in one of the class's shapes.
            init: an earlier result's `messages`, to start from.
            lam: a number or a tensor [B], in place of the layer's λ.
            evidence: [B, H, W], a state for each clamped pixel, and −1 for the others.
            mask: [B, H, W], False on padding, which is left out of the model: its inputs are not
                read, its beliefs are uniform, and the losses skip it. With a number as `rho`, a
                padded image has the beliefs and log Z of the image alone; "auto" depends on the
                padded size.
            compatibility: μ [K, K], which `coupling` then weights.
            band: says that μ is constant where |x − y| > band, as for `FBP`.

        Returns:
            A `GridResult`, with `node_beliefs` [B, K, H, W], `log_z` [B] and `converged` [B].
        """
        given = field, coupling, evidence, mask, compatibility, band
        return GridResult(self._solve(*given, init, lam))

    def decode(
        self,
        field: Tensor,
        coupling: GridCoupling,
        *,
        compatibility: Tensor | None = None,
        evidence: Tensor | None = None,
        mask: Tensor | None = None,
        sweeps: int = DEFAULT_SWEEPS,
        effort: float = 1.0,
    ) -> Decoding:
        """Run `torchfbp.decode` on a batch of images.

        Args:
            field: as for `forward`.
            coupling: as for `forward`.
            compatibility: as for `forward`.
            evidence: as for `forward`.
            mask: as for `forward`.
            sweeps: as for `torchfbp.decode`.
            effort: as for `torchfbp.decode`.

        Returns:
            A `Decoding`. Its `assignment` [B, H, W] is 0 on padding.

        Examples:
            >>> torchfbp.GridFBP().decode(torch.tensor([[[1.0, -0.5, 1.0]]]), 0.5).assignment
            tensor([[[1, 1, 1]]])
        """
        return self._decode(field, coupling, evidence, mask, compatibility, sweeps, effort)
