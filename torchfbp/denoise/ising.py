"""The paper's denoiser: one coupling, one field strength and λ."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils import clip_grad_norm_
from tqdm.auto import tqdm

from torchfbp._core.checks import check_choice, check_count
from torchfbp._core.syncing import without_sync
from torchfbp.denoise.denoiser import RHO, Denoiser, as_images, as_two_levels
from torchfbp.denoise.image_checks import looks_noisy
from torchfbp.errors import warn
from torchfbp.nn import GridFBP, GridResult, belief_loss

# Fractions of the pixels: enough to learn from, yet so few that most have unchanged neighbours.
_HIDDEN_FRACTION, _PROBED_FRACTION = 0.1, 0.02
_CROP, _MAX_IMAGES = 256, 4  # with three parameters to fit, more pixels only cost time
_ADAM_BETAS = 0.8, 0.95  # short memories, for a fit of about a hundred steps
_MAX_GRADIENT_NORM = 0.1  # otherwise large early gradients would shrink Adam's later steps
_TUNING_SLOWDOWN = 3  # the second half starts near its optimum


class IsingDenoiser(Denoiser):
    """p(x | y) ∝ exp(J Σ x_a x_b + h Σ x_a y_a), with spins y from the noisy image.

    Args:
        coupling: the initial J.
        field: the initial h. For flips with probability ε the matching value is ½ log((1 − ε) / ε).
        lam: the initial λ.
        learn_lam: make λ a parameter, as J and h are.
        sweeps: the parallel sweeps of FBP.
        compile: as for `FBP`.

    Examples:
        >>> noisy = torch.ones(9, 9)
        >>> noisy[4, 4] = 0
        >>> torchfbp.IsingDenoiser().denoise(noisy).image.all()
        tensor(True)
    """

    _initial = 0.4, 1.0  # J and h, for older pickles that lack this attribute

    def __init__(
        self,
        coupling: float = 0.4,
        field: float = 1.0,
        lam: float = 0.5,
        learn_lam: bool = True,
        sweeps: int = 40,
        compile: bool = False,
    ) -> None:
        super().__init__()
        if not (math.isfinite(coupling) and 0 < field < math.inf):
            raise ValueError(f"coupling must be finite and field positive, not {coupling}, {field}")
        self.coupling = torch.nn.Parameter(torch.tensor(float(coupling)))
        self.field = torch.nn.Parameter(torch.tensor(float(field)))
        self.grid = GridFBP(lam, RHO, learn_lam, max_iter=sweeps, tol=0, compile=compile)
        self.halo, self._initial = sweeps, (float(coupling), float(field))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        for parameter, value in zip((self.coupling, self.field), self._initial):
            torch.nn.init.constant_(parameter, value)

    def config(self) -> dict[str, Any]:
        return {"lam": self.lam, "learn_lam": self.grid.learn_lam, "sweeps": self.halo}

    @property
    def noise(self) -> float:
        """The flip probability that corresponds to the field h."""
        return torch.sigmoid(-2 * self.field).item()

    def forward(self, noisy: Tensor) -> GridResult:
        """Compute the beliefs, for a loss.

        Args:
            noisy: [B, H, W], of 0 and 1. A pixel of ½ counts as not observed.

        Returns:
            A `GridResult`, with `node_beliefs` [B, 2, H, W].
        """
        with without_sync():
            images = as_images("noisy", noisy)
        return self.grid(self.field * self.spins(images), self.coupling)

    def fit(
        self,
        clean: Tensor | None = None,
        noisy: Tensor | None = None,
        noise: float = 0.1,
        loss: str = "error",
        steps: int = 120,
        lr: float = 0.05,
        generator: torch.Generator | None = None,
        progress: bool = False,
    ) -> Self:
        """Learn J, h and λ by gradient descent.

        Args:
            clean: [H, W] or [B, H, W]. Without `noisy`, each step flips its pixels afresh.
            noisy: with `clean`, the same images under noise. Without it, each step hides a tenth of
                the pixels and predicts their noisy values, which also learns the noise level.
            noise: the probability of a flip, for `clean` alone.
            loss: "cross_entropy" maximises the likelihood throughout. "error" does so for half of
                the steps, then fixes h, which keeps the confidences meaningful, and fits J and λ to
                a smoothed count of wrong pixels.
            steps: the number of Adam steps.
            lr: the initial learning rate.
            generator: the source of random numbers.
            progress: show a bar.

        Returns:
            The model itself.
        """
        check_count("steps", steps)
        check_choice("loss", loss, ("error", "cross_entropy"))
        named = {"clean": clean, "noisy": noisy}
        given = [as_two_levels(k, v) for k, v in named.items() if v is not None]
        if not given or given[0].shape != given[-1].shape:
            raise ValueError("fit needs clean images, noisy images, or both in the same shape")
        if clean is not None and looks_noisy(*(images > 0.5 for images in given)):
            warn("the first argument is `clean`, but looks noisy; use fit(noisy=...)", UserWarning)
        flips = _flip_noise(noise, generator)

        def objective(kind: str) -> Tensor:
            crops = [crop.to(self.field.device) for crop in _same_crop(given, generator)]
            if clean is not None:
                seen = flips(crops[0]) if noisy is None else crops[1]
                return belief_loss(self(seen), crops[0] > 0.5, kind=kind)
            self_supervised = self._estimated_error if kind == "error" else self._hidden_pixel_loss
            return self_supervised(crops[0] > 0.5, generator)

        tuning = steps // 2 if loss == "error" else 0
        with tqdm(total=steps, disable=not progress, desc="training", leave=False) as bar:
            self._optimise("cross_entropy", objective, steps - tuning, lr, bar)
            self._optimise("error", objective, tuning, lr / _TUNING_SLOWDOWN, bar)
        return self

    @torch.enable_grad()
    def _optimise(self, kind: str, objective: Callable, steps: int, lr: float, bar: tqdm) -> None:
        learned = [self.coupling] if kind == "error" else [self.coupling, self.field]
        # The loss is much flatter in λ than in J.
        lam_group: dict[str, Any] = {"params": list(self.grid.parameters()), "lr": 2 * lr}
        optimiser = torch.optim.Adam([{"params": learned}, lam_group], lr, betas=_ADAM_BETAS)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, max(steps, 1))
        for _ in range(steps):
            self.zero_grad()
            objective(kind).backward()
            clip_grad_norm_(self.parameters(), _MAX_GRADIENT_NORM, error_if_nonfinite=True)
            optimiser.step()
            schedule.step()
            bar.update()
        self.zero_grad()

    def _estimated_error(self, noisy: Tensor, generator: torch.Generator | None) -> Tensor:
        """Estimate the pixel error, up to scale and shift, without the clean image.

        A clean pixel's two noisy copies differ with probability q = 2ε(1 − ε). So the error
        against the noisy pixel, with that pixel's input flipped with probability q, has the same
        minimiser. Only a few pixels are flipped at once, to leave their surroundings as they are.
        """
        seen = _flip_noise(_PROBED_FRACTION, generator)(noisy)
        out, differ = self(seen), 2 * self.noise * (1 - self.noise)
        kept = belief_loss(out, noisy, seen == noisy, "error")
        flipped = belief_loss(out, noisy, seen != noisy, "error")
        return (1 - differ) * kept + differ * flipped

    def _hidden_pixel_loss(self, noisy: Tensor, generator: torch.Generator | None) -> Tensor:
        hidden = _flip_noise(_HIDDEN_FRACTION, generator)(torch.zeros_like(noisy))
        masked = noisy.to(self.field.dtype).masked_fill(hidden, 0.5)
        black, white = self(masked).node_beliefs.unbind(1)
        # A noisy pixel is the clean one seen through the channel: E[y] = E[x] · tanh h.
        agreement = (white - black) * self.spins(noisy) * self.field.tanh()
        return -(agreement.clamp(min=-1 + 1e-6).log1p() * hidden).sum() / hidden.sum().clamp(min=1)

    def extra_repr(self) -> str:
        return f"coupling={self.coupling.item():.4g}, field={self.field.item():.4g}"


def _flip_noise(rate: float, generator: torch.Generator | None) -> Callable[[Tensor], Tensor]:
    from torchfbp.denoise.augment import FlipNoise  # torchvision is slow to import

    return FlipNoise(rate, generator=generator)


def _same_crop(stacks: list[Tensor], generator: torch.Generator | None) -> list[Tensor]:
    device = "cpu" if generator is None else generator.device
    window = []
    for size, limit in zip(stacks[0].shape, (_MAX_IMAGES, _CROP, _CROP)):
        start = int(torch.randint(max(size - limit, 0) + 1, (), generator=generator, device=device))
        window.append(slice(start, start + limit))
    return [stack[tuple(window)] for stack in stacks]
