"""What all layers share: the solver's options, λ and ρ."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchfbp._core.checks import as_number, as_real, check_choice
from torchfbp._core.syncing import value_range
from torchfbp._core.torch_private import in_transform
from torchfbp.errors import warn
from torchfbp.graph.edge_weights import checked_lam, checked_max_lam
from torchfbp.graph.rho import Rho, check_rho
from torchfbp.graph.topology import TopologyCache
from torchfbp.solver.options import Options

_MAX_OVERSHOOT = 0.25  # how far an optimiser's last step may have left a stored λ above max_lam


class FractionalLayer(torch.nn.Module):
    _RHO_NAMES: tuple[str, ...]
    rho: Rho
    _lam: float | Tensor
    _initial: Mapping[str, float | Tensor] = {"learned_lam": 0.5}  # for pickles that have none
    max_lam = 1.0  # likewise

    def __init__(
        self,
        lam: float | Tensor = 0.5,
        rho: Rho = "auto",
        learn_lam: bool = False,
        max_iter: int = Options.max_iter,
        tol: float | None = None,
        damping: float = 0.0,
        backward: str = "implicit",
        on_nonconvergence: str = "warn",
        compile: bool = False,
        multistart: bool = True,
        max_lam: float = 1.0,
    ) -> None:
        super().__init__()
        self.max_iter, self.tol, self.damping, self.multistart = max_iter, tol, damping, multistart
        self.backward, self.on_nonconvergence = backward, on_nonconvergence
        self._compile_sweeps = compile  # `compile` is a method of every module
        self._options()
        self._cache = TopologyCache()
        self.max_lam = checked_max_lam(max_lam)
        lam, rho = checked_lam(lam, self.max_lam), as_number(rho)
        self.learn_lam = learn_lam
        if learn_lam:
            start = lam.detach().clone() if isinstance(lam, Tensor) else torch.tensor(float(lam))
            self.learned_lam = torch.nn.Parameter(start.squeeze())
        else:
            self._store("_lam", lam)
        if isinstance(rho, int | float | Tensor):
            check_rho(rho)
        else:
            check_choice("rho", rho, self._RHO_NAMES)
        self._store("rho", rho)
        self._initial = {name: value.detach().clone() for name, value in self.named_parameters()}
        if learn_lam and not isinstance(lam, Tensor):  # a number survives the meta device
            self._initial = {**self._initial, "learned_lam": lam}

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Reset a learned λ, and any parameter given as `lam` or `rho`, to its initial value."""
        for name, parameter in self.named_parameters():
            if name in self._initial:
                parameter.copy_(torch.as_tensor(self._initial[name], dtype=parameter.dtype))

    def _options(self) -> Options:
        return Options(
            self.max_iter,
            self.tol,
            self.damping,
            self.backward,
            self.on_nonconvergence,
            self._compile_sweeps,
            self.multistart,
        )

    def _store(self, name: str, value: str | float | Tensor) -> None:
        if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    @property
    def lam(self) -> float | Tensor:
        """λ, which can be set. A learned one is a tensor in [0, `max_lam`]."""
        if not self.learn_lam:
            return self._lam
        # Projected gradient descent: gradients bypass the clamp, so λ cannot stick at a limit.
        raw = self.learned_lam
        if not (torch.compiler.is_compiling() or in_transform()):
            raw.data.clamp_(0, self.max_lam)
        return raw.detach().clamp(0, self.max_lam) + (raw - raw.detach())

    @lam.setter
    def lam(self, lam: float | Tensor) -> None:
        lam = checked_lam(lam, self.max_lam)
        current = self.learned_lam if self.learn_lam else self._lam
        if not isinstance(current, Tensor):
            self._lam = lam
        elif not isinstance(lam, Tensor):
            current.data.fill_(lam)
        elif lam.numel() in (1, current.numel()):
            current.data.copy_(lam.reshape(current.shape if lam.numel() > 1 else ()))
        elif isinstance(current, torch.nn.Parameter):
            raise ValueError(f"lam has {lam.numel()} values, but the learned one {current.numel()}")
        else:
            self._lam = lam.to(current)

    def _lam_like(self, lam: float | Tensor | None, like: Tensor) -> float | Tensor:
        lam = self.lam if lam is None else checked_lam(lam, self.max_lam)
        return as_real("lam", lam, like) if isinstance(lam, Tensor) else lam

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        stored = state_dict.get(f"{prefix}learned_lam")
        span = value_range(stored) if isinstance(stored, Tensor) else None
        if span is not None and span[1] > self.max_lam + _MAX_OVERSHOOT:
            warn(
                f"the stored λ of {span[1]:.3g} will be clamped to max_lam={self.max_lam:g}; "
                "give the layer the max_lam that it was trained with",
                RuntimeWarning,
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def extra_repr(self) -> str:
        lam = self.lam
        rho = f"tensor{list(self.rho.shape)}" if isinstance(self.rho, Tensor) else repr(self.rho)
        if isinstance(lam, Tensor) and lam.numel() != 1:
            shown = [f"lam=tensor{list(lam.shape)}", f"rho={rho}"]
        else:
            shown = [f"lam={lam.item() if isinstance(lam, Tensor) else lam:.4g}", f"rho={rho}"]
        shown += ["learn_lam=True"] if self.learn_lam else []
        shown += [f"max_lam={self.max_lam:g}"] if self.max_lam != 1 else []
        defaults = asdict(Options())
        shown += [f"{k}={v!r}" for k, v in asdict(self._options()).items() if v != defaults[k]]
        return ", ".join(shown)
