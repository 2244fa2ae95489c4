"""Signs that a noisy photograph and its clean one differ by more than noise."""

from itertools import product

import torch
from torch import Tensor

from torchfbp.denoise.training.pictures.crops import MIN_LIKENESS, UNLIKE

_SWAPPED = "warning: are rougher than their noisy images; are the folders swapped?"
_BRIGHTER = "warning: differ from their noisy images in brightness, which denoising cannot mend"
_SHIFTED = "warning: are shifted against their noisy images, which teaches a model to blur"
_BLOCK, _MIN_BLOCKS, _MAX_SIDE = 8, 16, 512
_MAX_OFFSET = 0.04  # of the range
_MAX_SHIFT, _MIN_STANDARD_ERRORS = 3, 5


def faults_of_pair(noisy: Tensor, clean: Tensor) -> list[str]:
    """For levels [C, H, W]. Each fault would also look like the later ones, so one is named."""
    top, left = (max(side - _MAX_SIDE, 0) // 2 for side in clean.shape[1:])
    noisy, clean = (x[:, top : top + _MAX_SIDE, left : left + _MAX_SIDE] for x in (noisy, clean))
    medians = torch.stack([_block_medians(noisy), _block_medians(clean)])
    if medians.shape[1] > _MIN_BLOCKS:
        if torch.corrcoef(medians)[0, 1] < MIN_LIKENESS:
            return [UNLIKE]
        # Impulses and clipping move only the mean, and few photons only the median.
        offsets = (medians[0] - medians[1]).mean(), (noisy - clean).mean()
        if min(map(abs, offsets)) > _MAX_OFFSET:
            return [_BRIGHTER]
    if clean.diff().abs().mean() > 1.1 * noisy.diff().abs().mean():
        return [_SWAPPED]
    return [_SHIFTED] * _is_shifted(noisy.mean(0), clean.mean(0))


def _block_medians(image: Tensor) -> Tensor:
    side = min(_BLOCK, *image.shape[1:])
    blocks = image.unfold(1, side, side).unfold(2, side, side).flatten(3)
    return blocks.sort(3).values[..., side**2 // 2].mean(0).flatten()


def _is_shifted(noisy: Tensor, clean: Tensor) -> bool:
    """Whether some shift of the clean image is clearly nearer to the noisy one."""
    if min(clean.shape) < 4 * _MAX_SHIFT:
        return False
    inside = noisy[_MAX_SHIFT:-_MAX_SHIFT, _MAX_SHIFT:-_MAX_SHIFT]
    shifts = clean.unfold(0, inside.shape[0], 1).unfold(1, inside.shape[1], 1)
    errors = (inside - shifts[_MAX_SHIFT, _MAX_SHIFT]).square()
    for shift in product(range(2 * _MAX_SHIFT + 1), repeat=2):
        gains = errors - (inside - shifts[shift]).square()
        if gains.mean() > _MIN_STANDARD_ERRORS * gains.std() / gains.numel() ** 0.5:
            return True
    return False
