"""A grey value as a stack of Ising models, one for each level that it may exceed.

For levels t_1 < … < t_L, spin k is +1 where x > t_k. The edge term J · |x_a − x_b| then splits into
one Ising coupling per level, all with the same J, and the data term into one field per level. The
levels are t_k = centre + step · (k − (L + 1) / 2), with a centre and a step for each pixel. Levels
shared by all pixels would need to be many more, and would leave bands in smooth areas.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfbp.denoise.photos.backbone import Maps
from torchfbp.nn import GridFBP

_TYPICAL_STEP = 0.04
_MAX_COUPLING, _MAX_PULL = 2, 2
_PIXELS_IN_CACHE, _ALL = 2**19, 2**31


class PhotoBeliefs(NamedTuple):
    """What `PhotoDenoiser.forward` returns, on the scale from 0 to 1.

    Attributes:
        mean: the denoised image, centre + step · (Σ_k B_k − L / 2), [B, C, H, W].
        spread: step · Σ_k B_k (1 − B_k), [B, C, H, W]. That is half the mean distance between
            two draws from the beliefs; a factor from the network corrects it for each pixel.
        beliefs: B_k, the belief that the pixel exceeds level k, [B, C, L, H, W].
        centre: the middle of each pixel's levels, [B, C, H, W].
        step: the distance between each pixel's levels, [B, C, H, W].
    """

    mean: Tensor
    spread: Tensor
    beliefs: Tensor
    centre: Tensor
    step: Tensor


def level_beliefs(maps: Maps, levels: int, grid: GridFBP | None) -> PhotoBeliefs:
    """Solve the stack. Without a `grid`, the couplings are left out."""
    centre = maps.centre
    step = _TYPICAL_STEP * (2 * maps.step).clamp(-8, 3).exp()
    slope = 0.5 * maps.slope.clamp(-3, 2).exp()
    middle = maps.shift + _MAX_PULL * maps.pull.tanh()  # bounded, as the value may be an impulse
    offsets = torch.arange(levels, dtype=centre.dtype, device=centre.device) - (levels - 1) / 2
    fields = torch.addcmul(middle[:, :, None], slope[:, :, None], offsets[:, None, None], value=-1)
    if grid is None:
        beliefs = (2 * fields).sigmoid()
    else:
        couplings = _MAX_COUPLING * (2 * maps.couplings - 1).sigmoid()
        # A GPU wants all models in one launch, and a CPU few enough to stay in its cache.
        together = max(_PIXELS_IN_CACHE // centre[:, 0].numel(), 1) if centre.is_cpu else _ALL
        groups = fields.flatten(1, 2).split(together, 1)
        beliefs = torch.cat([_solved(grid, group, couplings) for group in groups], 1)
        beliefs = beliefs.view(fields.shape)
    mean = centre + step * (beliefs.sum(2) - levels / 2)
    spread = step * (beliefs * (1 - beliefs)).sum(2) * maps.widening.clamp(-6, 6).exp()
    return PhotoBeliefs(mean, spread, beliefs, centre, step)


def _solved(grid: GridFBP, fields: Tensor, couplings: Tensor) -> Tensor:
    """The beliefs in +1 of models [B, M, H, W] that share their image's couplings [B, 2, H, W]."""
    of_each = couplings[:, None].expand(-1, fields.shape[1], -1, -1, -1)
    return (
        grid(fields.flatten(0, 1), of_each.flatten(0, 1)).node_beliefs[:, 1].reshape(fields.shape)
    )
