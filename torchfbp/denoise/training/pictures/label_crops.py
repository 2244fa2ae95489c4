"""The dataset of a label model."""

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import check_indices
from torchfbp.denoise.augment import Rate, as_range
from torchfbp.denoise.image_checks import LOOK_NOISY, looks_noisy
from torchfbp.denoise.labels.files import NO_LABEL, Ignore, LabelMap, chosen_ignore_label
from torchfbp.denoise.labels.label_denoiser import HIDDEN_FRACTION
from torchfbp.denoise.photos.noise import uniform
from torchfbp.denoise.training.pictures.crops import MIN_LIKENESS, UNLIKE, Crops, Source
from torchfbp.io.picture import Picture

_SPECKLED = f"warning: {LOOK_NOISY}"


class LabelMaps(Crops):
    """Random crops of maps of classes, mirrored left to right at random, for a `LabelDenoiser`.

    An item is (noisy, clean), int64 [crop, crop]. With `noisy` alone, the clean map is empty, and
    `train` predicts hidden pixels from the others, as `LabelDenoiser.fit` does.

    Args:
        clean: a folder, or a sequence of integer tensors [H, W] or PIL images.
        noisy: the same. Two folders are paired by file name stem, and sequences by position.
        noise: for `clean` alone: the share of the labels that become another class, or a range.
        ignore: a label that is no class. "auto" finds 255, 65535 or a lone negative number.
        crop: the side of the random window.

    Attributes:
        classes: the class numbers that occur; a colour counts as 0xRRGGBB.
        ignore: the ignore label, or None. Pixels without data are given it too.

    Examples:
        >>> stripes = torch.arange(3).repeat_interleave(20).repeat(60, 1)
        >>> maps = torchfbp.denoise.LabelMaps([stripes], crop=32)
        >>> model = torchfbp.denoise.LabelDenoiser(maps.classes, maps.ignore)
    """

    def __init__(
        self,
        clean: Source | None = None,
        noisy: Source | None = None,
        noise: Rate = 0.1,
        crop: int = 64,
        ignore: Ignore = "auto",
    ) -> None:
        super().__init__(clean, noisy, crop)
        if callable(noise):
            raise TypeError("noise is the share of wrong labels, or a range (low, high) of that")
        self.noise = as_range(noise)
        if not 0 <= self.noise[0] <= self.noise[1] <= 1:
            raise ValueError(f"the noise rate must be in [0, 1], low before high, not {noise}")
        self._colour_of_index: dict[int, bytes] = {}
        found: list[list[set[int]]] = []  # the labels of each map
        for index in range(len(self)):
            maps = self._loaded(index)
            self._inspect(index, maps)
            self._note(index, {UNLIKE: (maps[0] == maps[-1]).float().mean() < MIN_LIKENESS})
            self._note(index, {_SPECKLED: self.has_clean and looks_noisy(*reversed(maps))})
            found.append([set(each.unique().tolist()) for each in maps])
        of_files = [each for pair in found for each in pair]
        labels = set().union(*of_files)
        self.ignore = chosen_ignore_label(ignore, sorted(labels - {NO_LABEL}))
        if all(len(each) <= 2 for each in of_files) and ignore == "auto":
            self.ignore = None  # these are masks, however each one stores its foreground
        self._check_numbering(found)
        if self.ignore is None and NO_LABEL in labels:
            self.ignore = NO_LABEL
        self.classes = sorted(labels - {self.ignore, NO_LABEL})

    def _load(self, index: int) -> tuple[Tensor, ...]:
        maps = []
        for item in self._items(index):
            if isinstance(item, Picture):
                read = LabelMap.of(item)
                self._check_palette(item, read.labels())
                maps.append(torch.from_numpy(np.where(read.is_void, NO_LABEL, read.numbers)))
            elif item.dim() == 2 or (item.dim() == 3 and len(item) == 1):
                maps.append(check_indices(self._name(index), item).reshape(item.shape[-2:]))
            else:
                raise ValueError(
                    f"{self._name(index)} must have shape [H, W], not {list(item.shape)}"
                )
        return tuple(maps)

    def _check_numbering(self, found: list[list[set[int]]]) -> None:
        """Raise if the same class seems to have different numbers in different maps."""
        noisy, clean = (set().union(*(pair[side] for pair in found)) for side in (0, -1))
        only_noisy, only_clean = (
            a - b - {self.ignore, NO_LABEL} for a, b in ((noisy, clean), (clean, noisy))
        )
        advice = "number the classes alike in all maps"
        if only_noisy and only_clean:
            raise ValueError(
                f"only the noisy maps hold the label {min(only_noisy)}, and only the clean ones "
                f"{min(only_clean)}; {advice}"
            )
        if (
            clean == {0, 1, 255}
            and self.ignore is None
            and all(len(pair[-1]) <= 2 for pair in found)
        ):
            raise ValueError(f"some masks hold 1 and others 255; {advice}, or name an ignore label")

    def _check_palette(self, picture: Picture, labels: list[int]) -> None:
        for label in labels if picture.palette is not None else ():
            colour = picture.palette[label : label + 1, :3].tobytes()  # type: ignore[index]
            if self._colour_of_index.setdefault(label, colour) != colour:
                finding = (
                    "warning: have another palette; the classes are the indices, not the colours"
                )
                self.findings[finding][str(picture.path)] = None

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        maps = self._random_crops(self._loaded(index), upside_down=False)
        if self.ignore is not None:
            maps = [each.masked_fill(each == NO_LABEL, self.ignore) for each in maps]
        if not self.has_clean:
            return maps[0], maps[0].new_empty(0), torch.rand(maps[0].shape) < HIDDEN_FRACTION
        return maps[0] if self.has_noisy else self._with_wrong_labels(maps[0]), maps[-1]

    def _with_wrong_labels(self, clean: Tensor) -> Tensor:
        classes = torch.tensor(self.classes)
        others = torch.searchsorted(classes, clean) + torch.randint_like(clean, 1, len(classes))
        is_wrong = (torch.rand(clean.shape) < uniform(*self.noise)) & torch.isin(clean, classes)
        return classes[others % len(classes)].where(is_wrong, clean)
