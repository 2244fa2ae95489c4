"""What `FBP` and `GridFBP` share: the solver's options, λ and ρ."""

from collections.abc import Mapping
from dataclasses import asdict

import torch
from torch import Tensor

from torchfbp.checks import as_number, as_real, check_choice
from torchfbp.graph.topology import TopologyCache
from torchfbp.graph.weights import Rho, check_rho, checked_lam
from torchfbp.solver.options import Options
from torchfbp.tracing import in_transform


class FractionalLayer(torch.nn.Module):
    _RHO_NAMES: tuple[str, ...]
    rho: Rho
    _lam: float | Tensor
    _initial: Mapping[str, float | Tensor] = {"learned_lam": 0.5}  # for pickles that have none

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
    ) -> None:
        super().__init__()
        self.max_iter, self.tol, self.damping, self.multistart = max_iter, tol, damping, multistart
        self.backward, self.on_nonconvergence = backward, on_nonconvergence
        self._compile_sweeps = compile  # `compile` is a method of every module
        self._options()
        self._cache = TopologyCache()
        lam, rho = checked_lam(lam), as_number(rho)
        self.learn_lam = learn_lam
        if learn_lam:
            start = lam.detach().clone() if isinstance(lam, Tensor) else torch.tensor(float(lam))
            self.learned_lam = torch.nn.Parameter(start.reshape(()))
        else:
            self._keep("_lam", lam)
        if isinstance(rho, int | float | Tensor):
            check_rho(rho)
        else:
            check_choice("rho", rho, self._RHO_NAMES)
        self._keep("rho", rho)
        self._initial = {name: value.detach().clone() for name, value in self.named_parameters()}
        if learn_lam and not isinstance(lam, Tensor):  # a number outlives the meta device
            self._initial = {**self._initial, "learned_lam": lam}

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Put a learned λ, and any parameter given as `lam` or `rho`, back to where it began."""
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

    def _keep(self, name: str, value: str | float | Tensor) -> None:
        if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    @property
    def lam(self) -> float | Tensor:
        """λ, which can be set. A learned one is a tensor in [0, 1]."""
        if not self.learn_lam:
            return self._lam
        # Projected gradient descent: the gradient stays whole at the ends, so λ can leave them.
        raw = self.learned_lam
        if not (torch.compiler.is_compiling() or in_transform()):
            raw.data.clamp_(0, 1)
        return raw.detach().clamp(0, 1) + (raw - raw.detach())

    @lam.setter
    def lam(self, lam: float) -> None:
        checked = checked_lam(lam)
        held = self.learned_lam if self.learn_lam else self._lam
        if isinstance(held, Tensor):
            held.data.fill_(checked)
        else:
            self._lam = checked

    def _lam_like(self, lam: float | Tensor | None, like: Tensor) -> float | Tensor:
        lam = self.lam if lam is None else checked_lam(lam)
        return as_real("lam", lam, like).reshape(()) if isinstance(lam, Tensor) else lam

    def extra_repr(self) -> str:
        lam = self.lam
        rho = f"tensor{list(self.rho.shape)}" if isinstance(self.rho, Tensor) else repr(self.rho)
        shown = [f"lam={lam.item() if isinstance(lam, Tensor) else lam:.4g}", f"rho={rho}"]
        shown += ["learn_lam=True"] if self.learn_lam else []
        defaults = asdict(Options())
        shown += [f"{k}={v!r}" for k, v in asdict(self._options()).items() if v != defaults[k]]
        return ", ".join(shown)
