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

    It takes the options of `FBP`. ρ is the uniform (HW − 1) / E, or one number; any ρ ≤ ½ is
    valid on every lattice. λ is one number, or a tensor [B] with one per image.

    Shapes:
        `field` holds Ising fields [B, H, W], or log-potentials [B, K, H, W].

        `coupling` is J, or the Potts weight for K states, as one of

        - a scalar;
        - a pair of maps (horizontal, vertical) that broadcast to [B, H, W − 1], [B, H − 1, W];
        - one tensor [B, 2, H, W] of the edges to the right of and below each pixel.

        For K states it may also be a shared log-table [K, K] (left or upper pixel first), or a pair
        of table maps [B, H, W − 1, K, K] and [B, H − 1, W, K, K], of which one may be Potts.

        With a `compatibility` μ [K, K], `coupling` is the weight w in θ_ab(x, y) = w_ab · μ[x, y].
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
        """Run on a batch. `init` takes an earlier result's `messages`; `lam` overrides the layer's.

        `evidence` [B, H, W] clamps pixels to states, with −1 for a free pixel. `mask` [B, H, W] is
        False on padding, which is left out of the model: its inputs are not read, its beliefs
        are uniform, and the losses skip it. With a number as `rho`, a padded image has the beliefs
        and log Z of the image alone; "auto" depends on the padded size.

        `band` is as for `FBP`.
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
        """Run `torchfbp.decode` on `forward`'s inputs. The assignment [B, H, W] is 0 on padding."""
        return self._decode(field, coupling, evidence, mask, compatibility, sweeps, effort)
