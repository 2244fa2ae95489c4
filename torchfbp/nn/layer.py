"""What `FBP` and `GridFBP` share: the solver's options, λ and ρ."""

from dataclasses import asdict

import torch
from torch import Tensor

from torchfbp.graph.model import Rho, check_rho
from torchfbp.graph.topology import TopologyCache
from torchfbp.passing.solver import Options
from torchfbp.tensors import as_real, check_choice, check_range


class FractionalLayer(torch.nn.Module):
    _RHO_NAMES: tuple[str, ...]
    rho: Rho
    _lam: float | Tensor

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
        _check_lam(lam)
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
        """λ. A learned one is a tensor in [0, 1]."""
        if not self.learn_lam:
            return self._lam
        # Projected gradient descent: the gradient stays whole at the ends, so λ can leave them.
        raw = self.learned_lam
        if not torch.compiler.is_compiling():
            raw.data.clamp_(0, 1)
        return raw.detach().clamp(0, 1) + (raw - raw.detach())

    @lam.setter
    def lam(self, lam: float) -> None:
        _check_lam(lam)
        held = self.learned_lam if self.learn_lam else self._lam
        if isinstance(held, Tensor):
            held.data.fill_(lam)
        else:
            self._lam = lam

    def _lam_like(self, lam: float | Tensor | None, like: Tensor) -> float | Tensor:
        if lam is None:
            lam = self.lam
        else:
            _check_lam(lam, self.tol != 0)
        return as_real("lam", lam, like).reshape(()) if isinstance(lam, Tensor) else lam

    def extra_repr(self) -> str:
        lam = self.lam
        rho = f"tensor{list(self.rho.shape)}" if isinstance(self.rho, Tensor) else repr(self.rho)
        shown = [f"lam={lam.item() if isinstance(lam, Tensor) else lam:.4g}", f"rho={rho}"]
        shown += ["learn_lam=True"] if self.learn_lam else []
        defaults = asdict(Options())
        shown += [f"{k}={v!r}" for k, v in asdict(self._options()).items() if v != defaults[k]]
        return ", ".join(shown)


def _check_lam(lam: float | Tensor, may_sync: bool = True) -> None:
    if isinstance(lam, Tensor):
        if lam.numel() != 1:
            raise ValueError(f"lam must be one number, not of shape {list(lam.shape)}")
        check_range("lam", lam, 0, 1, "in [0, 1]", may_sync)
    elif not 0 <= lam <= 1:
        raise ValueError(f"lam must be in [0, 1], not {lam}")
