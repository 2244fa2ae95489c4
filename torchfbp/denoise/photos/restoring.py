"""From one image in its own dtype, through the network, to its result, intervals and notices."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchfbp.denoise.photos import checks
from torchfbp.denoise.photos.intervals import SPREAD_PER_ERROR
from torchfbp.denoise.photos.scaling.counts import holds_counts, lost_brightness
from torchfbp.denoise.photos.scaling.faint_noise import MAGNIFIED_NOISE, Magnifier
from torchfbp.denoise.photos.scaling.parts import Part, parts_of
from torchfbp.denoise.photos.scaling.value_range import ValueRange, exact_floats

_WIDEST_INTERVAL = 0.25  # of the range; from this width on, the confidence is 0

# From levels [C, H, W], the unknown pixels [1, H, W] and the most noise, to the mean and spread.
Run = Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]]


class Options(NamedTuple):
    factor: float  # half an interval's width, in spreads
    strength: float
    keep_points: bool
    colour: bool  # whether the network may see three channels together


def estimates(image: Tensor, part: Part, missing: Tensor, run: Run) -> tuple[Tensor, Tensor]:
    """The mean and the spread of a part of an image [C, H, W], on the part's scale."""
    levels, unknown = part.scale.normalised(image[part.channels]), missing | part.outliers
    if _is_counts(image, part, unknown):
        mean, spread = run(levels, unknown, torch.inf)
        lost = lost_brightness(levels, mean, unknown)
        return mean + lost, spread + SPREAD_PER_ERROR * lost.abs()
    # Bytes hold no noise that is fainter than the network's errors.
    if image.dtype != torch.uint8 and (magnifier := Magnifier.of(levels, unknown)):
        return _magnified_estimates(levels, unknown | magnifier.spikes, magnifier, run)
    return run(levels, unknown, torch.inf)


def _is_counts(image: Tensor, part: Part, unknown: Tensor) -> bool:
    is_plain_bytes = image.dtype == torch.uint8 and not part.scale.is_stretched
    return not is_plain_bytes and holds_counts(exact_floats(image[part.channels]), unknown)


def _magnified_estimates(
    levels: Tensor, unknown: Tensor, magnifier: Magnifier, run: Run
) -> tuple[Tensor, Tensor]:
    shown, is_beyond = magnifier.magnified(levels)
    mean, spread = run(shown, unknown | is_beyond, MAGNIFIED_NOISE)
    mean = magnifier.restored(mean).where(~is_beyond, levels)
    spread = spread.masked_fill(is_beyond, SPREAD_PER_ERROR * MAGNIFIED_NOISE) / magnifier.gain
    if not unknown.any():
        return mean, spread
    # Filling in needs the edges, which the magnified detail lacks.
    in_holes = run(levels, unknown, torch.inf)
    return in_holes[0].where(unknown, mean), in_holes[1].where(unknown, spread)


def restore(
    image: Tensor,
    missing: Tensor,
    is_clear: Tensor,
    run: Run,
    options: Options,
    into: Sequence[Tensor],
    is_plane: bool = False,
) -> list[str]:
    """Write the result, its lower and upper ends and its confidence `into` four tensors [C, H, W].

    The pixels that are `missing` [1, H, W] are filled in, and those that `is_clear` are neither
    read nor changed. Returns notices for the user.
    """
    unread = missing | is_clear
    if unread.all():
        if missing.any():
            raise ValueError("every pixel is missing, so none can be filled in")
        return []
    parts, notices = parts_of(image, unread, options.colour), checks.about_mask(missing)
    if len(parts) > 1 and options.colour:
        notices.append("its channels are unlike in noise or range, so each was denoised alone")
    if count := sum(int(part.kept.count_nonzero()) for part in parts):
        notices.append(f"kept {count:,} pixels in areas far beyond the others' range")
    for part in parts:
        values, unknown = exact_floats(image[part.channels]), unread | part.outliers
        mean, spread = estimates(image, part, unread, run)
        levels = part.scale.normalised(values).where(~unknown, mean)
        removed = levels - mean
        if len(image) == 1 and not is_plane and checks.is_mosaic(levels, removed):
            return _restore_planes(image, missing, is_clear, run, options, into)
        is_point = checks.removed_points(removed, unknown) | (part.outliers & ~part.kept)
        is_drawn = checks.removed_drawings(levels, removed) & ~unknown
        is_kept = is_clear | part.kept | (is_point & options.keep_points)
        if is_drawn.any() and not _is_counts(image, part, unknown):  # equal counts meet by chance
            is_kept |= is_drawn
            notices.append("kept captions or lines that were drawn in one exact colour")
        notices += checks.about_points(is_point & ~is_kept, levels, removed)
        if not image.is_floating_point():
            notices += checks.about_rounding(mean, part.scale.span)
        shown, reach = removed.mul_(1 - options.strength).add_(mean), spread.mul_(options.factor)
        for output, new in zip(into, _rounded(part.scale, image.dtype, shown, mean, reach)):
            output[part.channels] = new.where(~is_kept, values).to(image.dtype)
        sureness = reach.mul_(-2 / _WIDEST_INTERVAL).add_(1).clamp_(min=0)
        into[3][part.channels] = sureness.masked_fill_(is_kept, 1)
    return list(dict.fromkeys(notices))


def _restore_planes(
    image: Tensor,
    missing: Tensor,
    is_clear: Tensor,
    run: Run,
    options: Options,
    into: Sequence[Tensor],
) -> list[str]:
    notices = ["it repeats every 2×2 pixels, as a raw file does, so each plane was denoised alone"]
    for row, column in product(range(2), repeat=2):
        plane = ..., slice(row, None, 2), slice(column, None, 2)
        inputs, outputs = (image[plane], missing[plane], is_clear[plane]), [o[plane] for o in into]
        notices += restore(*inputs, run, options, outputs, is_plane=True)
    return list(dict.fromkeys(notices))


def _rounded(
    scale: ValueRange, dtype: torch.dtype, shown: Tensor, mean: Tensor, reach: Tensor
) -> Iterator[Tensor]:
    """Yield the image and the ends of its intervals on the input's scale, to hold one at a time."""
    is_integer = not dtype.is_floating_point
    image = scale.restored(shown, dtype)
    yield image.round_() if is_integer else image
    for side in (-1, 1):
        end = scale.restored(mean.add(reach, alpha=side), dtype)
        if is_integer and scale.is_stretched:  # outwards: a mean count is no whole number
            end = side * (side * end).ceil_()
        elif is_integer:  # inwards: the clean image is in bytes too, so no value leaves
            middle = scale.restored(mean, dtype).round_()
            end = side * (side * end).floor_().maximum(side * middle)
        yield end
