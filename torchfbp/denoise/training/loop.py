"""The training loop: resumable, and the same on one process or several."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset
from tqdm.auto import tqdm

from torchfbp import plot
from torchfbp._core.atomic import PathLike, write_text
from torchfbp._core.checks import check_choice, check_count
from torchfbp._core.tensors import choose_device
from torchfbp.denoise import checkpoint
from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.labels.label_denoiser import LabelDenoiser
from torchfbp.denoise.training.datasets import SeededDraws
from torchfbp.denoise.training.objectives import objective_for
from torchfbp.denoise.training.optimiser import make_optimiser
from torchfbp.denoise.training.processes import Processes, joined
from torchfbp.denoise.training.seeds import fork_random_state, seed_generators
from torchfbp.errors import NotFiniteError

_VALIDATION_DRAWS, _VALIDATION_BATCH = 64, 8  # costs as much as a few training steps
_WARM_UP_STEPS = 20  # until Adam has seen enough gradients to scale them
_ISING_LR, _NETWORK_LR = 0.05, 0.003  # a few parameters of order 1 need larger steps than a network
Metrics = list[dict[str, float]]


@dataclass(frozen=True)
class TrainSettings:
    """The settings that determine the final weights of a run.

    Args:
        steps: the number of gradient steps.
        batch_size: the crops per step, in all processes together.
        lr: Adam's peak rate, with cosine decay. By default it is 0.05 for an `IsingDenoiser` or a
            `LabelDenoiser`, and 0.003 otherwise.
        loss: a kind of `belief_loss`, or "balanced": the mean square root of each image's
            cross-entropy, so that a few errors on a clean page still count beside the many on a
            noisy one. A `PhotoDenoiser` has a loss of its own.
        validation: the fraction of the images held out. With 0, or only one image, the validation
            metrics come from fresh crops and noise of the training images.
        seed: decides the held-out images, the crops and the noise.

    Examples:
        >>> settings = torchfbp.denoise.TrainSettings(steps=200, batch_size=16)
    """

    steps: int = 1000
    batch_size: int = 8
    lr: float | None = None
    loss: str = "cross_entropy"
    validation: float = 0.1
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        check_count("batch_size", self.batch_size)
        check_count("seed", self.seed, 0)
        check_choice("loss", self.loss, ("cross_entropy", "error", "balanced"))
        if self.lr is not None and not 0 < self.lr < math.inf:
            raise ValueError(f"lr must be positive, not {self.lr}")
        if not 0 <= self.validation < 1:
            raise ValueError(f"validation must be in [0, 1), not {self.validation}")


def train(
    model: Denoiser,
    dataset: Dataset,
    path: PathLike,
    settings: TrainSettings | None = None,
    *,
    resume: bool = False,
    checkpoint_every: int = 100,
    device: str | torch.device | None = None,
    amp: bool = True,
    workers: int = 0,
    progress: bool = True,
    notes: dict[str, Any] | None = None,
    validation_set: Dataset | None = None,
) -> Metrics:
    """Train a denoiser in place, with validation and checkpoints.

    Under `torchrun` the processes split each batch. Each validation also calibrates the intervals
    of a `PhotoDenoiser`.

    Args:
        model: any of the denoisers.
        dataset: its items are (noisy, clean). Anything after the pair, such as the survey of
            `PagePairs`, is passed on to the model.
        path: the checkpoint. Beside it go `.metrics.csv` and `.curve.png`.
        settings: by default `TrainSettings()`.
        resume: continue from an existing `path`, which is otherwise refused. The settings must be
            the same, except for `steps`.
        checkpoint_every: the steps between validations, each of which writes the files.
        device: by default CUDA if there is one, else the CPU.
        amp: use mixed precision on CUDA.
        workers: the processes that load data.
        progress: show a bar.
        notes: plain values to store with the run, which must also match on resuming.
        validation_set: replaces the held-out images.

    Returns:
        A dict of metrics for each checkpoint, with `step`, `train_loss`, `val_loss`, `val_error`
        and `lam`.

    Raises:
        FloatingPointError: when the loss or the weights stop being finite.

    Examples:
        >>> from torchfbp import denoise
        >>> images = denoise.CleanImages([torch.ones(40, 40).tril()], noise=0.1, crop=32)
        >>> model, settings = denoise.IsingDenoiser(), denoise.TrainSettings(steps=5)
        >>> denoise.train(model, images, "mine.pt", settings, progress=False)[-1]["step"]
        5
    """
    check_count("checkpoint_every", checkpoint_every)
    if not hasattr(model, "config"):
        raise TypeError(
            f"train takes the library's denoisers, not a {type(model).__name__}; "
            "give your own network as NeuralDenoiser(backbone=...)"
        )
    with joined(choose_device(device)) as processes, fork_random_state(processes.device):
        settings = settings or TrainSettings()
        draws = _split(dataset, validation_set, settings)
        run = _Run(model, draws, Path(path), settings, processes, amp, notes)
        if Path(path).exists():
            if not resume:
                raise FileExistsError(f"{path} exists: resume it, or choose another name")
            run.restore()
        processes.wait()  # no process may write `path` before all have checked it
        run.loop(checkpoint_every, workers, progress and processes.rank == 0)
        return run.metrics


def summary(row: dict[str, float]) -> str:
    if "val_psnr" in row:
        return f"validation PSNR {row['val_psnr']:.2f} dB"
    f_measure = f", F-measure {100 * row['val_f_measure']:.1f}" if "val_f_measure" in row else ""
    return f"validation error {row['val_error']:.2%}{f_measure}"


def default_lr(model: Denoiser) -> float:
    return _ISING_LR if isinstance(model, IsingDenoiser | LabelDenoiser) else _NETWORK_LR


def held_out_count(images: int, settings: TrainSettings) -> int:
    return min(math.ceil(settings.validation * images), images - 1)


def _split(dataset: Any, held_out: Any, settings: TrainSettings) -> tuple[SeededDraws, SeededDraws]:
    """Return the training set and the validation set."""
    if len(dataset) == 0 or (held_out is not None and len(held_out) == 0):
        raise ValueError(f"the {'validation_set' if len(dataset) else 'dataset'} is empty")
    generator = torch.Generator().manual_seed(settings.seed)
    order = torch.randperm(len(dataset), generator=generator, device="cpu").tolist()
    if held_out is None:
        held = held_out_count(len(order), settings)
        held_out, held_items, order = dataset, order[:held] or order, order[held:]
    else:
        held_items = list(range(len(held_out)))
    seed = 2 * settings.seed
    return SeededDraws(dataset, order, seed), SeededDraws(held_out, held_items, seed + 1)


class _Run:
    def __init__(
        self,
        model: Denoiser,
        draws: tuple[SeededDraws, SeededDraws],
        path: Path,
        settings: TrainSettings,
        processes: Processes,
        amp: bool,
        notes: dict[str, Any] | None,
    ) -> None:
        if settings.batch_size % processes.count:
            raise ValueError(f"batch_size must be a multiple of the {processes.count} processes")
        self.model, self.path = model.to(processes.device), path
        self.settings, self.processes = settings, processes
        self.training, self.validation = draws
        self.identity = asdict(settings) | {"images": len(self.training.dataset)} | (notes or {})
        self.step = 0
        self.metrics: Metrics = []

        self.objective = objective_for(model, settings.loss)
        self.lr = settings.lr or default_lr(model)
        self.optimiser = make_optimiser(model, self.lr)
        self.amp = amp and processes.device.type == "cuda"
        self.scaler = torch.amp.GradScaler("cuda", enabled=self.amp)

    def restore(self) -> None:
        contents = checkpoint.read(self.path)
        state = contents["training"]
        if state is None:
            raise ValueError(f"{self.path}: holds weights only, and no run to resume")
        if contents["kind"] != checkpoint.kind_of(self.model):
            raise ValueError(f"{self.path}: holds another kind of model ({contents['kind']})")
        for name, value in self.identity.items():
            stored = state["settings"].get(name)
            if name != "steps" and stored != value:
                raise ValueError(f"{self.path}: was trained with {name}={stored}, not {value}")
        self.model.load_state_dict(contents["state_dict"])
        self.optimiser.load_state_dict(state["optimiser"])
        if state["scaler"]:
            self.scaler.load_state_dict(state["scaler"])
        self.step, self.metrics = state["step"], state["metrics"]

    def loop(self, checkpoint_every: int, workers: int, progress: bool) -> None:
        steps, size, processes = self.settings.steps, self.settings.batch_size, self.processes
        objective: torch.nn.Module = self.objective.train()
        if processes.count > 1:
            objective = DistributedDataParallel(objective)
        batches = DataLoader(
            self.training,
            batch_size=size // processes.count,
            sampler=range(self.step * size + processes.rank, steps * size, processes.count),
            num_workers=workers,
            pin_memory=processes.device.type == "cuda",
        )
        losses = []
        with tqdm(total=steps, initial=self.step, disable=not progress, desc="training") as bar:
            for batch in batches:
                losses.append(self._train_step(objective, batch))
                bar.update()
                if self.step % checkpoint_every == 0 or self.step == steps:
                    self._validate_and_save(sum(losses) / len(losses))
                    bar.set_postfix_str(summary(self.metrics[-1]))
                    losses.clear()

    def _train_step(self, objective: torch.nn.Module, batch: Sequence[Tensor]) -> float:
        settings, processes = self.settings, self.processes
        # Seeded per step, so that dropout is reproducible.
        seed_generators(processes.device, settings.seed, self.step, processes.rank, 1)
        decay = (1 + math.cos(math.pi * self.step / settings.steps)) / 2
        for group in self.optimiser.param_groups:
            group["lr"] = self.lr * decay * min(1, (self.step + 1) / _WARM_UP_STEPS)
        try:
            with torch.autocast(processes.device.type, enabled=self.amp):
                loss, _ = objective(*self._on_device(batch))
        except NotFiniteError as error:
            raise self._not_finite_error(f"the loss is not finite ({error})") from error
        mean = processes.mean(loss).item()
        if not math.isfinite(mean):
            raise self._not_finite_error(f"the loss is not finite ({mean})")
        self.optimiser.zero_grad()
        self.scaler.scale(loss).backward()
        self.scaler.unscale_(self.optimiser)
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), 0.5)
        self.scaler.step(self.optimiser)
        self.scaler.update()
        self.step += 1
        return mean

    def _on_device(self, batch: Sequence[Tensor]) -> list[Tensor]:
        if self.processes.device.type != "cpu":
            self.objective.check(*batch[:2])
        return [values.to(self.processes.device) for values in batch]

    def _not_finite_error(self, reason: str) -> FloatingPointError:
        kept = "no checkpoint was written"
        if self.metrics:
            kept = f"{self.path} keeps step {self.metrics[-1]['step']}"
        return FloatingPointError(
            f"training stopped after step {self.step}: {reason}; {kept}. Try a smaller lr."
        )

    def _validate_and_save(self, train_loss: float) -> None:
        batches = DataLoader(self.validation, _VALIDATION_BATCH, sampler=range(_VALIDATION_DRAWS))
        self.objective.eval()
        try:
            with torch.no_grad():
                results = [self.objective(*self._on_device(batch)) for batch in batches]
        except NotFiniteError as error:
            raise self._not_finite_error(f"the validation loss is not finite ({error})") from error
        self.objective.train()
        losses, scores = zip(*results)
        loss = torch.stack(losses).mean().item()
        if not math.isfinite(loss):
            raise self._not_finite_error(f"the validation loss is not finite ({loss})")
        row = {"step": self.step, "train_loss": train_loss, "val_loss": loss}
        self.metrics.append(row | self.objective.conclude_validation(list(scores)))
        if self.processes.rank == 0:
            self._write()

    def _write(self) -> None:
        state = {
            "settings": self.identity,
            "step": self.step,
            "metrics": self.metrics,
            "optimiser": self.optimiser.state_dict(),
            "scaler": self.scaler.state_dict(),
        }
        checkpoint.write(self.model, self.path, state)
        table = io.StringIO()
        writer = csv.DictWriter(table, list(self.metrics[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.metrics)
        write_text(self.path.with_suffix(".metrics.csv"), table.getvalue())
        plot.save(plot.learning_curve(self.metrics), self.path.with_suffix(".curve.png"))
