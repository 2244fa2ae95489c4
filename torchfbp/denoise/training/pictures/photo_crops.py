"""The dataset of a photo model."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfbp.denoise.photos.arguments import as_photos
from torchfbp.denoise.photos.files import photo_and_void
from torchfbp.denoise.photos.filling import filled
from torchfbp.denoise.photos.noise import chance, varied_noise
from torchfbp.denoise.photos.scaling.faint_noise import Magnifier
from torchfbp.denoise.photos.scaling.parts import Part, parts_of
from torchfbp.denoise.photos.scaling.value_range import ValueRange
from torchfbp.denoise.training.pictures.crops import Crops, Source
from torchfbp.denoise.training.pictures.pairs import faults_of_pair
from torchfbp.io.picture import Picture

_GREY_SHARE = 0.2  # of the crops of colour photographs, so that the model learns grey too
_OUTLIER, _IMPULSIVE = 0.3, 0.8  # noise is impulses if most values this far off are black or white
_MAX_OFF_SCALE = 0.05  # of a clean image's values, on the scale of its noisy one
_FAINT = "have noise that is tiny beside their range, so their fine detail is magnified"
_APART = "have channels that are unlike in noise or range, which are used one at a time"
_GAPS = "have transparent pixels or pixels without data, which are filled in smoothly"
_OUTLIERS = "have pixels far beyond the others' range, which count as missing"
_MIXED = "differ from their noisy images in bit depth, so each is scaled by its type's full range"


class Photos(Crops):
    """Random crops of photographs, mirrored at random, to train a `PhotoDenoiser`.

    An item is (noisy, clean, missing): floats [C, crop, crop] from 0 to 1, and bool
    [1, crop, crop]. C is 3 if any image has colour. With `noisy` alone, the clean image is empty,
    and `train` predicts each pixel from its neighbours. That needs noise which is independent
    between pixels, and either has a mean of zero or is salt and pepper.

    Args:
        clean: a folder, or a sequence of tensors [C, H, W], PIL images or (image, label).
        noisy: the same. Two folders are paired by file name stem, and sequences by position.
        noise: for `clean` alone: a `PhotoNoise`, or any function from a crop to (noisy, missing).
            By default each crop gets one of many kinds, as for the shipped model.
        crop: the side of the random window.

    Examples:
        >>> noise = torchfbp.denoise.PhotoNoise(gaussian=25)
        >>> photos = torchfbp.denoise.Photos([torch.rand(3, 40, 40)], noise=noise, crop=32)
        >>> noisy, clean, missing = photos[0]
    """

    def __init__(
        self,
        clean: Source | None = None,
        noisy: Source | None = None,
        noise: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None,
        crop: int = 64,
    ) -> None:
        super().__init__(clean, noisy, crop)
        if noise is not None and self.has_noisy:
            raise ValueError("noisy images already have noise; leave out `noise`")
        if not self.has_clean and crop % 2:
            raise ValueError(f"with noisy images alone, crop must be even, not {crop}")
        self.noise, self.channels = noise or varied_noise, 1
        self._apart: set[int] = set()
        self._is_new = True  # pairs are compared once, though they may be read many times
        for index in range(len(self)):
            *images, _ = self._loaded(index)
            self.channels = max(self.channels, 1 if index in self._apart else len(images[0]))
            self._inspect(index, images)
        self._is_new = False

    def _load(self, index: int) -> tuple[Tensor, ...]:
        read = []
        for item in self._items(index):
            if isinstance(item, Picture):
                read.append(photo_and_void(item.in_colours()))
            else:
                image, *others = as_photos(self._name(index), item)
                if others:
                    raise ValueError(f"{self._name(index)} is a batch, not one image")
                read.append((image, ~image.float().isfinite().all(0, keepdim=True)))
        (first, missing), (last, _) = read[0], read[-1]
        parts, is_mixed = parts_of(first, missing), first.dtype != last.dtype
        found = {
            _APART: len(parts) > 1,
            _MIXED: is_mixed,
            _GAPS: any(void.any() for _, void in read),
        }
        outliers = torch.stack([part.outliers for part in parts]).any(0)
        self._note(index, found | {_OUTLIERS: outliers.any()})
        images = []
        for image, void in read:
            if is_mixed or image.shape != first.shape:
                levels = _full_range(image, void).normalised(image).float()
            else:  # the same value must mean the same in both images of a pair
                levels = torch.cat([part.scale.normalised(image[part.channels]) for part in parts])
                void = void | ((levels < -1) | (levels > 2)).any(0, keepdim=True) & outliers
            images.append(
                filled(levels[None].float(), void[None])[0] if void.any() else levels.float()
            )
        if len(parts) > 1:
            self._apart.add(index)
        missing = missing | outliers
        may_be_faint = self.has_noisy and first.dtype != torch.uint8
        if len(images) == 2 and first.shape == last.shape and self._is_new:
            self._compare(index, *images)
        if may_be_faint and first.shape == last.shape:
            hidden = _magnified(images, missing, parts)
            self._note(index, {_FAINT: hidden is not None})
            missing = missing if hidden is None else missing | hidden
        return *images, missing

    def _compare(self, index: int, noisy: Tensor, clean: Tensor) -> None:
        if ((clean < -1) | (clean > 2)).float().mean() > _MAX_OFF_SCALE:
            raise ValueError(
                f"{self._name(index)} and its noisy image differ widely in brightness; scale the "
                "two to the same exposure"
            )
        self._note(index, dict.fromkeys(faults_of_pair(noisy, clean), True))

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        *images, missing = self._random_crops(self._loaded(index), upside_down=True)
        if len(images[0]) == 3 and (index in self._apart or chance(_GREY_SHARE)):
            channel = int(torch.randint(3, ()))
            images = [image[channel, None] for image in images]
        if not self.has_noisy:
            noisy, lost = self.noise(images[0])
            images, missing = [noisy, images[0]], missing | lost
        noisy, clean = (image.expand(self.channels, -1, -1) for image in (images[0], images[-1]))
        if self.has_clean:
            return noisy, clean, missing
        draws = torch.randint(8, (1, self.crop // 2, self.crop // 2))
        return noisy, noisy.new_empty(0), missing, ~(missing | _impulses(noisy)), draws


def _magnified(images: list[Tensor], missing: Tensor, parts: list[Part]) -> Tensor | None:
    """Magnify faint noise in place, as `denoise` does. Returns the pixels that then do not show."""
    hidden = None
    for part in parts:
        if magnifier := Magnifier.of(images[0][part.channels], missing):
            is_beyond = magnifier.magnified(images[0][part.channels])[1]
            for image in images:
                shown = magnifier.magnified(image[part.channels])[0].clamp_(0, 1)
                image[part.channels] = filled(shown[None], is_beyond[None])[0]
            hidden = is_beyond if hidden is None else hidden | is_beyond
    return hidden


def _full_range(image: Tensor, void: Tensor) -> ValueRange:
    if image.dtype.is_floating_point:
        return ValueRange.of(image, void)
    white = torch.iinfo(image.dtype).max
    return ValueRange(0, white, 0, white)


def _impulses(noisy: Tensor) -> Tensor:
    """Mark salt and pepper, which as targets would pull every pixel towards grey."""
    padded = torch.nn.functional.pad(noisy, (2, 2, 2, 2), "replicate")
    median = padded.unfold(1, 5, 1).unfold(2, 5, 1).flatten(3).median(3).values
    distance, is_clipped = (noisy - median).abs(), (noisy == 0) | (noisy == 1)
    is_outlier = distance > _OUTLIER
    is_impulsive = (is_outlier & is_clipped).sum() > _IMPULSIVE * is_outlier.sum()
    return is_clipped & (distance > 0) & is_impulsive
