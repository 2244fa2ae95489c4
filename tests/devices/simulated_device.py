"""A device, "sim", that computes on the CPU under CUDA's rules. It is no GPU, and has no speed.

Like CUDA, it
- refuses to mix with CPU tensors other than scalars and indices, and with CPU generators;
- cannot be read by NumPy;
- refuses what has no deterministic form, as if that mode were on;
- has a random state of its own;
- adds the terms of a scatter in a new order on each call;
- rounds the inputs of float32 matrix products to TF32, unless their precision is "highest".

    with simulated() as counts:
        torch.ones(3, device="sim").sum().item()  # adds to counts.launches and counts.syncs

A backend cannot be unregistered, so import this in a process of its own.
"""

import traceback
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
COPIES = {aten._to_copy, aten.to, aten.copy_}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.matmul}
SCATTERS = {aten.scatter_add, aten.scatter_add_}
ALLOCATIONS = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty}
# The host needs a value from these, or the size of their result.
READS = {aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal, aten.allclose}
READS |= {aten.nonzero, aten.masked_select, aten.bincount, aten._unique2, aten._linalg_check_errors}
# CUDA refuses these in deterministic mode: the first in torch 2.9, the rest by torch's manual.
NONDETERMINISTIC = {aten.kthvalue, aten.histc, aten.put_, aten.median.dim}
NONDETERMINISTIC |= {aten.nll_loss2d_forward, aten.max_unpool2d, aten.grid_sampler_2d_backward}
NONDETERMINISTIC |= {aten._adaptive_avg_pool2d_backward, aten.adaptive_max_pool2d_backward}
NONDETERMINISTIC |= {aten.upsample_bicubic2d_backward, aten.reflection_pad2d_backward}
NONDETERMINISTIC |= {aten.upsample_bilinear2d_backward}
HELPERS = {
    "torchfbp._core.tensors",
    "torchfbp._core.syncing",
    "torchfbp._core.checks",
}  # they read for their callers


@dataclass
class Counts:
    launches: int = 0
    syncs: Counter = field(default_factory=Counter)  # by the line of torchfbp that caused them
    largest: int = 0  # the bytes of the largest result


class Backend(backend_registration._DummyBackendModule):
    """`torch.sim`, which stands where `torch.cuda` does."""

    random = torch.Generator()

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return self.random.get_state()

    def set_rng_state(self, state, device=None):
        self.random.set_state(state)

    def manual_seed(self, seed):
        self.random.manual_seed(seed)

    manual_seed_all = manual_seed

    def synchronize(self, device=None):
        pass


backend_registration._setup_privateuseone_for_python_backend("sim", Backend())
DEVICE = torch.device("sim", 0)


class Generator(torch.Generator):
    """Replaces `torch.Generator`, which cannot be made for a backend written in Python."""

    on_device = {}  # noqa: RUF012 (by address, since operators are handed the base class)

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        if torch.device(device).type == "sim":
            self.on_device[self._cdata] = self

    @property
    def device(self):
        return DEVICE if self._cdata in self.on_device else torch.device("cpu")


torch.Generator = Generator


class SimTensor(torch.Tensor):
    """Claims to be on the device, and keeps its values in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        view = {}
        if host.layout == torch.strided:
            view = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        return cls._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **view)

    def __init__(self, host):
        self.host = host

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return Simulation().__torch_dispatch__(operator, types, args, kwargs)

    def numpy(self, **_):
        raise TypeError("can't convert a sim tensor to numpy; use Tensor.cpu() first")

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.item(), spec) if self.dim() == 0 else repr(self)

    def __repr__(self):
        return f"sim({self.host})"

    def __reduce_ex__(self, protocol):
        return self.cpu().__reduce_ex__(protocol)


class Simulation(TorchDispatchMode):
    has_float64 = True

    def __init__(self):
        super().__init__()
        self.counts, self.orders = Counts(), np.random.default_rng(0)

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or every operation is wrapped, at twice the cost

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, kind = dict(kwargs or {}), operator.overloadpacket
        inputs = tensors_in([args, kwargs])
        ours = {id(t.host): t for t in inputs if isinstance(t, SimTensor)}
        target = kwargs.get("device")
        if kind is aten.copy_:
            target = args[0].device
        lands = bool(ours) if target is None else torch.device(target).type == "sim"
        check_generator(operator, kwargs.get("generator"), lands)
        if not ours and not lands:
            return operator(*args, **kwargs)

        check_placement(operator, args, kwargs, inputs)
        if {kind, operator} & NONDETERMINISTIC:
            raise RuntimeError(f"{operator} has no deterministic form on this device")
        if stalls(kind, args, lands) and not (lands and kwargs.get("non_blocking")):
            self.counts.syncs[caller()] += 1
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        args, kwargs = map_tensors(lambda t: getattr(t, "host", t), [args, kwargs])
        result = self.compute(operator, args, kwargs)
        if lands and not self.has_float64:
            check_no_float64(operator, result)
        if not operator.is_view and kind not in ALLOCATIONS:
            self.counts.launches += 1
            sizes = (t.nbytes for t in tensors_in(result) if t.layout == torch.strided)
            self.counts.largest = max(self.counts.largest, *sizes, 0)
        written = ours if operator._schema.is_mutable else {}
        return map_tensors(lambda t: wrapped(t, written), result) if lands else result

    def compute(self, operator, args, kwargs):
        kind = operator.overloadpacket
        if kind in SCATTERS:
            total, dim, index, terms = args
            order = torch.from_numpy(self.orders.permutation(index.shape[dim]))
            args = total, dim, index.index_select(dim, order), terms.index_select(dim, order)
        elif kind in PRODUCTS and torch.get_float32_matmul_precision() != "highest":
            args = map_tensors(as_tf32, args)
        elif torch.Tag.nondeterministic_seeded in operator.tags and not kwargs.get("generator"):
            with own_random_state():
                return operator(*args, **kwargs)
        return operator(*args, **kwargs)


@contextmanager
def simulated():
    before = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)  # torch.tensor(..., device="sim") becomes a copy
    try:
        # Autograd's own thread aborts the process when a graph spans the host and this backend.
        with Simulation() as simulation, torch.autograd.set_multithreading_enabled(False):
            yield simulation.counts
    finally:
        torch._C._set_only_lift_cpu_tensors(before)


@contextmanager
def without_float64():
    """The device refuses float64, as MPS does, and torchfbp is told so."""
    with (
        mock.patch.object(Simulation, "has_float64", False),
        mock.patch("torchfbp._core.tensors._WITHOUT_FLOAT64", {"sim"}),
        simulated(),
    ):
        yield


def check_no_float64(operator, result):
    if any(t.dtype in (torch.float64, torch.complex128) for t in tensors_in(result)):
        raise TypeError(f"{operator}: the device has no float64")


def check_generator(operator, generator, lands):
    if generator is not None and (generator._cdata in Generator.on_device) != lands:
        raise RuntimeError(f"{operator}: the generator is not on the tensor's device")


def check_placement(operator, args, kwargs, inputs):
    kind = operator.overloadpacket
    if kind in COPIES:
        return
    if kind in INDEXING:  # the indices may be on the CPU
        inputs = tensors_in([args[0], args[2:]])
    changes = operator._schema.is_mutable or kind in INDEXING
    subjects = tensors_in(kwargs.get("out", args[0])) if changes else []
    if any(t.is_cpu for t in subjects) or any(t.is_cpu and t.dim() > 0 for t in inputs):
        raise RuntimeError(f"{operator}: expected all tensors to be on the same device")


def stalls(kind, args, lands):
    """Whether the host would wait for the device. A blocking copy does, in either direction."""
    if kind in COPIES:
        return args[1 if kind is aten.copy_ else 0].is_cpu == lands
    if kind in INDEXING:
        return any(index.dtype == torch.bool or index.is_cpu for index in tensors_in(args[1]))
    return kind in READS


def wrapped(host, written):
    """A result on the device. An operation in place returns the very tensor that it was given."""
    tensor = written.get(id(host))
    if tensor is None:
        return SimTensor(host.resolve_conj())  # a wrapper has no bit for conjugation
    if tensor.shape != host.shape:  # after squeeze_ and the like
        with no_dispatch():
            tensor.as_strided_(host.shape, host.stride(), host.storage_offset())
    return tensor


def as_tf32(values):
    """Ten bits of mantissa."""
    if values.dtype != torch.float32 or values.layout != torch.strided:
        return values
    return ((values.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@contextmanager
def own_random_state():
    of_cpu = torch.get_rng_state()
    torch.set_rng_state(Backend.random.get_state())
    try:
        yield
    finally:
        Backend.random.set_state(torch.get_rng_state())
        torch.set_rng_state(of_cpu)


def caller():
    for frame, line in traceback.walk_stack(None):
        module = frame.f_globals.get("__name__", "")
        if module.startswith("torchfbp.") and module not in HELPERS:
            return f"{module}:{line}"
    return "outside torchfbp"


def map_tensors(function, values):
    """torch's tree_map would triple the time of an operation."""
    if type(values) is dict:
        return {key: map_tensors(function, value) for key, value in values.items()}
    if type(values) in (list, tuple):
        return type(values)(map_tensors(function, value) for value in values)
    return function(values) if isinstance(values, torch.Tensor) else values


def tensors_in(values):
    found = []
    map_tensors(found.append, values)
    return found
