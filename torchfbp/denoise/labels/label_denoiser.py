"""A denoiser for maps of classes, which can learn from the noisy map alone."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad
from tqdm.auto import tqdm

from torchfbp._core.checks import check_count, check_indices, refuse_any
from torchfbp._core.syncing import without_sync
from torchfbp.denoise.denoiser import Denoised, Denoiser, check_strength, tiles, unrolled_grid
from torchfbp.denoise.labels.counting import (
    RADIUS,
    as_one_hot,
    flat_surroundings,
    pair_counts,
    with_prior,
)
from torchfbp.nn import GridResult

MAX_CLASSES = 256
HIDDEN_FRACTION = 0.12  # enough to learn from, yet most hidden pixels keep their neighbours
_MAX_CLASSES_WITH_TABLE = 32  # a table costs K² per message, and has too many entries to learn
# These scale the raw parameters, so that one learning rate suits all of them.
_VOTE_SCALE, _BIAS_SCALE, _TABLE_SCALE = 0.2, 0.3, 0.5
_INITIAL_COUPLING, _INITIAL_NOISE = 1.5, 0.1
_MIN_NOISE, _MAX_NOISE = 1e-6, 0.9
_SHRINKAGE = 2e-5  # keeps what the crops never show, such as a rare class, at its initial value
_CROP, _CROPS, _LR, _ADAM_BETAS = 48, 6, 0.08, (0.8, 0.95)
_VALUES_PER_TILE, _MAX_CHANNELS = 2**22, 4


class LabelDenoiser(Denoiser):
    """p(x | y) ∝ Π_a C[x_a, y_a] exp(b[x_a] + v_a(x_a)) Π_ab exp μ[x_a, x_b], for K classes.

    The confusion C[x, y] is the chance that class x is seen as y, and the compatibility μ is a
    symmetric table; above 32 classes it is Potts. The vote v_a(x) is a weighted count of the pixels
    seen as x in a 5×5 window, which adds the diagonals that a lattice lacks. All are learned.

    Args:
        classes: K, for the classes 0 to K − 1, or the class numbers themselves. At most 256.
        ignore: a label that is no class. Its pixels are kept and give no evidence, and no other
            pixel gets it.
        sweeps: FBP sweeps, unrolled for backpropagation.
        lam: the initial λ.
        learn_lam: make λ a parameter.

    Examples:
        >>> noisy = torch.arange(3).repeat_interleave(10).repeat(30, 1)
        >>> noisy[4, 4] = 2
        >>> assert torchfbp.denoise.LabelDenoiser(3).denoise(noisy).image[4, 4] == 0
    """

    classes: Tensor

    def __init__(
        self,
        classes: int | Sequence[int] | Tensor,
        ignore: int | None = None,
        sweeps: int = 8,
        lam: float = 0.5,
        learn_lam: bool = True,
    ) -> None:
        super().__init__()
        check_count("sweeps", sweeps)
        numbers = _class_numbers(classes, ignore)
        self.ignore, self.sweeps, self.halo = ignore, sweeps, sweeps + RADIUS + 1
        self.register_buffer("classes", torch.tensor(numbers))
        count, side = len(numbers), 2 * RADIUS + 1
        self.confusion_logits = torch.nn.Parameter(torch.empty(count, count))
        self.coupling = torch.nn.Parameter(torch.empty(()))
        self.bias = torch.nn.Parameter(torch.empty(count))
        self.votes = torch.nn.Parameter(torch.empty(side, side))
        has_table = count <= _MAX_CLASSES_WITH_TABLE
        self.table = torch.nn.Parameter(torch.empty(count, count)) if has_table else None
        self.grid = unrolled_grid(sweeps, lam, learn_lam)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.confusion_logits.copy_(self._even_confusion(_INITIAL_NOISE).log())
        self.coupling.fill_(_INITIAL_COUPLING)
        for parameter in self._corrections():
            parameter.zero_()

    def config(self) -> dict[str, Any]:
        labels = {"classes": self.classes.tolist(), "ignore": self.ignore}
        return labels | {"sweeps": self.sweeps, "lam": self.lam, "learn_lam": self.grid.learn_lam}

    @property
    def confusion(self) -> Tensor:
        """C [K, K]: row x holds the chances of the labels seen for class x, in `classes`' order."""
        return self.confusion_logits.softmax(1)

    @property
    def compatibility(self) -> Tensor:
        """μ [K, K]: the score of two neighbouring classes."""
        potts = self.coupling * self._identity()
        return potts if self.table is None else potts + _TABLE_SCALE * (self.table + self.table.T)

    def states(self, labels: Tensor) -> Tensor:
        """Turn class numbers into the targets of a loss.

        Args:
            labels: class numbers, in any shape.

        Returns:
            The position of each in `classes`, and −1 for `ignore`.
        """
        labels = _integers("labels", labels).contiguous()
        classes = self.classes.to(labels.device)
        states = torch.searchsorted(classes, labels).clamp(max=len(classes) - 1)
        is_class = classes[states] == labels
        is_unknown = ~is_class if self.ignore is None else ~is_class & (labels != self.ignore)
        if labels.is_cpu and not torch.compiler.is_compiling() and is_unknown.any():
            raise ValueError(
                f"the map holds the label {int(labels[is_unknown][0])}, which is neither one of "
                f"the model's {len(classes)} classes nor its ignore label"
            )
        refuse_any(is_unknown, "the map holds a label that is not one of the model's classes")
        return states.where(is_class, -1)

    def forward(self, noisy: Tensor) -> GridResult:
        """Compute the beliefs, for a loss.

        Args:
            noisy: maps [B, H, W] of class numbers.

        Returns:
            A `GridResult`, with `node_beliefs` [B, K, H, W] in the order of `classes`.
        """
        return self._beliefs(self._states_without_sync(noisy))

    def _states_without_sync(self, maps: Tensor) -> Tensor:
        with without_sync():
            return self._checked_images(maps)

    def _checked_images(self, noisy: Tensor) -> Tensor:
        noisy = _integers("noisy", noisy)
        shape = list(noisy.shape)
        if not (len(shape) in (2, 3) or (len(shape) == 4 and shape[1] == 1)) or 0 in shape:
            raise ValueError(
                f"noisy must have shape [H, W], [B, H, W] or [B, 1, H, W], not {shape}"
            )
        if len(shape) == 3 and shape[2] in (1, 3) and min(shape[:2]) > _MAX_CHANNELS:
            raise ValueError(f"noisy has its channels last, {shape}; give a map as [H, W]")
        return self.states(noisy.reshape(-1, *shape[-2:]))

    def _beliefs(self, seen: Tensor, doubt: float = 0.0) -> GridResult:
        """For states [B, H, W], with −1 where nothing is seen. `doubt` lowers the seen label."""
        count = len(self.classes)
        one_hot = as_one_hot(seen, count).to(self.bias.dtype)
        window = _VOTE_SCALE * (self.votes + self.votes.flip(0, 1)) / 2
        # The centre would repeat the confusion's evidence.
        window = window * (1 - pad(window.new_ones(1, 1), (RADIUS,) * 4))
        votes = conv2d(one_hot, window.expand(count, 1, -1, -1), padding=RADIUS, groups=count)
        field = self._log_likelihood(seen) + votes + _BIAS_SCALE * self.bias[:, None, None]
        field = field - doubt * one_hot if doubt else field
        return self.grid(field, self.coupling if self.table is None else self.compatibility)

    def _log_likelihood(self, seen: Tensor) -> Tensor:
        """log C[x, seen] as [B, K, H, W]. A state of −1 reads a row of zeros."""
        by_label = pad(self.confusion_logits.log_softmax(1).T, (0, 0, 1, 0))
        return torch.nn.functional.embedding(seen + 1, by_label).movedim(-1, 1)

    def _hidden_pixel_loss(self, seen: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """Return −log P(seen label | other pixels) over `hidden`, and the predicted states."""
        logits = self._beliefs(seen.masked_fill(hidden, -1)).logits
        losses = -(logits + self._log_likelihood(seen)).logsumexp(1)
        counted = hidden & (seen >= 0)
        return (losses * counted).sum() / counted.sum().clamp(min=1), logits.argmax(1)

    def _shrinkage(self) -> Tensor:
        return _SHRINKAGE * torch.stack([p.square().sum() for p in self._corrections()]).sum()

    def _corrections(self) -> list[Tensor]:
        return [p for p in (self.bias, self.votes, self.table) if p is not None]

    def _identity(self) -> Tensor:
        return torch.eye(len(self.bias), dtype=self.bias.dtype, device=self.bias.device)

    def _even_confusion(self, noise: float | Tensor) -> Tensor:
        same = self._identity()
        return (1 - noise) * same + noise * (1 - same) / (len(same) - 1)

    def _tile(self) -> int:
        return min(self.TILE, math.isqrt(_VALUES_PER_TILE // len(self.classes)))

    def fit(
        self,
        noisy: Tensor,
        steps: int = 100,
        generator: torch.Generator | None = None,
        progress: bool = False,
    ) -> Self:
        """Learn from noisy maps alone.

        The confusion is counted where all of a pixel's neighbours agree. For the rest, each step
        hides some pixels of a few crops, and predicts their noisy labels from the others.

        Args:
            noisy: [H, W] or [B, H, W]. Its errors must be independent between pixels.
            steps: the number of gradient steps.
            generator: the source of random numbers.
            progress: show a bar.

        Returns:
            The model itself.
        """
        check_count("steps", steps)
        if self.bias.is_inference():
            raise RuntimeError(
                "a model made under torch.inference_mode() cannot learn; make it outside"
            )
        with torch.inference_mode(False), torch.enable_grad():
            seen, device = self._checked_images(noisy), self.bias.device
            self._measure_confusion(seen)
            learned = [self.coupling, *self._corrections(), *self.grid.parameters()]
            optimiser = torch.optim.Adam(learned, _LR, betas=_ADAM_BETAS)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
            for _ in tqdm(range(steps), disable=not progress, desc="fitting", leave=False, delay=2):
                crops, hidden = _hidden_crops(seen, generator)
                self.zero_grad()
                loss, _ = self._hidden_pixel_loss(crops.to(device), hidden.to(device))
                (loss + self._shrinkage()).backward()
                optimiser.step()
                schedule.step()
            self.zero_grad()
        return self

    @torch.no_grad()
    def _measure_confusion(self, seen: Tensor) -> None:
        counts, squares = (torch.zeros_like(self.confusion_logits) for _ in range(2))
        for single in seen.split(1):
            for piece, core, _ in tiles(single, self._tile(), RADIUS):
                piece = piece.to(counts.device)
                around, weight = flat_surroundings(piece, len(counts))
                counts += pair_counts(around[core], piece[core], weight[core], len(counts))
                squares += pair_counts(around[core], piece[core], weight[core] ** 2, len(counts))
        total = counts.sum()
        noise = (total - counts.trace() + _MIN_NOISE * total + 1e-3) / (total + 1e-2)
        noise = noise.clamp(max=_MAX_NOISE)
        self.confusion_logits.copy_(
            with_prior(counts, squares.sum(1), self._even_confusion(noise)).log()
        )

    @torch.no_grad()
    def denoise(
        self,
        noisy: Tensor,
        tile: int | None = None,
        *,
        strength: float = 1.0,
        progress: bool = False,
    ) -> Denoised:
        """Give each pixel its likeliest class.

        Args:
            noisy: [H, W] or [B, H, W], of class numbers.
            tile: the side of a tile. It limits memory, and does not change the result.
            strength: the odds that a label is wrong are multiplied by its square.
            progress: show a bar once the work has taken a few seconds.

        Returns:
            A `Denoised`. `image` has the input's dtype. `confidence` is the belief in each pixel's
            class, and 1 for ignored pixels.
        """
        tile = self._tile() if tile is None else tile
        check_count("tile", tile)
        check_strength("strength", strength)
        seen = self._checked_images(noisy)
        limits = torch.iinfo(torch.uint8 if noisy.dtype == torch.bool else noisy.dtype)
        highest = 1 if noisy.dtype == torch.bool else limits.max
        if self.classes[0] < limits.min or self.classes[-1] > highest:
            raise ValueError(f"the model has class numbers that {noisy.dtype} cannot hold")
        labels = noisy.reshape(seen.shape).to(torch.int64, copy=True)
        confidence = torch.ones_like(seen, dtype=torch.float32)
        with self._evaluating(seen.numel(), progress) as bar:
            for index, single in enumerate(seen.split(1)):
                for piece, core, place in tiles(single, tile, self.halo):
                    out = self._beliefs(piece.to(self.bias.device), 2 * math.log(strength))
                    belief, state = (part[core] for part in out.node_beliefs.max(1))
                    is_kept, region = single[place] < 0, labels[index, None][place]
                    region.copy_(region.where(is_kept, self.classes[state].to(seen.device)))
                    confidence[index, None][place] = belief.to(seen.device).masked_fill(is_kept, 1)
                    bar.update(state.numel())
        return Denoised(labels.to(noisy.dtype).view(noisy.shape), confidence.view(noisy.shape))

    def extra_repr(self) -> str:
        return f"classes={len(self.classes)}, ignore={self.ignore}"


def _integers(name: str, labels: Tensor) -> Tensor:
    """A mask holds the classes 0 and 1."""
    is_mask = isinstance(labels, Tensor) and labels.dtype == torch.bool
    return check_indices(name, labels.long() if is_mask else labels)


def _class_numbers(classes: int | Sequence[int] | Tensor, ignore: int | None) -> list[int]:
    given = torch.as_tensor(classes, device="cpu")
    if given.numel():
        given = _integers("classes", given)
    numbers = range(min(int(given), 2**16)) if given.dim() == 0 else given.flatten().tolist()
    kept = sorted(set(numbers) - {ignore})
    if not 2 <= len(kept) <= MAX_CLASSES:
        raise ValueError(f"there must be from 2 to {MAX_CLASSES} classes, not {len(kept)}")
    return kept


def _hidden_crops(seen: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    device = "cpu" if generator is None else generator.device
    crops = []
    for draws in torch.rand(_CROPS, 3, generator=generator, device=device).tolist():
        index, top, left = (
            int(draw * (max(size - side, 0) + 1))
            for draw, size, side in zip(draws, seen.shape, (1, _CROP, _CROP))
        )
        crops.append(seen[index, top : top + _CROP, left : left + _CROP])
    stacked = torch.stack(crops)
    return stacked, torch.rand(stacked.shape, generator=generator, device=device) < HIDDEN_FRACTION
