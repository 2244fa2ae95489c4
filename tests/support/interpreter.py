"""Triton's interpreter, watched for what would go wrong on a GPU, and made to count its bytes.

    with watched() as traffic:
        ...  # launches in the interpreter; a fault raises `Fault` before memory is touched

It hooks private parts of Triton, and has been run with 3.5 and 3.8. It cannot see a race between
the threads of one program, so it refuses any read of what the same launch has stored.
"""

import importlib.util
import os
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

HAS_TRITON = importlib.util.find_spec("triton") is not None
IS_INTERPRETED = HAS_TRITON and os.environ.get("TRITON_INTERPRET") == "1"
needs_triton = pytest.mark.skipif(not HAS_TRITON, reason="no Triton")
needs_interpreter = pytest.mark.skipif(not IS_INTERPRETED, reason="no Triton, or TRITON_INTERPRET")


class Fault(BaseException):
    """Not an `Exception`, so that neither Triton nor a fallback can swallow it."""


@dataclass
class Traffic:
    launches: list = field(default_factory=list)  # each kernel's name and number of programs
    bytes: int = 0  # in each launch, an address counts once if read and once if written


class _Launch:
    def __init__(self, name, tensors):
        self.name, self.loads, self.stores, self.time = name, [], [], 0
        self.spans = {(each.data_ptr(), each.data_ptr() + each.nbytes) for each in tensors}
        self.check(all(each.is_contiguous() for each in tensors), "an argument is not contiguous")

    def check(self, condition, fault):
        if not condition:
            raise Fault(f"{self.name}: {fault}")

    def record(self, accesses, pointers, mask, program):
        addresses = pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)]
        if addresses.size > 0:
            low, high = int(addresses.min()), int(addresses.max())
            is_inside = any(first <= low and high < last for first, last in self.spans)
            kind = "load" if accesses is self.loads else "store"
            self.check(is_inside, f"a stray {kind}")
            self.time += 1
            width = pointers.get_element_ty().primitive_bitwidth // 8
            accesses.append((addresses, program, self.time, width))

    def check_order(self):
        if not self.stores:
            return
        stored, programs, times = _columns(self.stores)[:3]
        order = np.argsort(stored)
        stored, programs, times = stored[order], programs[order], times[order]
        self.check(np.diff(stored).all(), "an address is stored twice")
        if self.loads:
            loaded, readers, read_at = _columns(self.loads)[:3]
            places = np.searchsorted(stored, loaded).clip(max=len(stored) - 1)
            both = stored[places] == loaded
            self.check((programs[places] == readers)[both].all(), "programs race")
            self.check((times[places] > read_at)[both].all(), "it reads what it has stored")

    def distinct_bytes(self):
        total = 0
        for accesses in filter(None, (self.loads, self.stores)):
            addresses, _, _, widths = _columns(accesses)
            total += int(widths[np.unique(addresses, return_index=True)[1]].sum())
        return total


def _columns(accesses):
    addresses, *others = zip(*accesses)
    counts = [len(each) for each in addresses]
    return np.concatenate(addresses), *(np.repeat(each, counts) for each in others)


@contextmanager
def watched(counting=False):
    from triton.runtime import interpreter

    builder, traffic, running = interpreter.interpreter_builder, Traffic(), []
    run, load, store = (
        interpreter.GridExecutor.__call__,
        builder.create_masked_load,
        builder.create_masked_store,
    )

    def checked_run(executor, *arguments, **options):
        running.append(_Launch(executor.fn.__name__, [*filter(torch.is_tensor, arguments)]))
        try:
            with _patching_once(interpreter), _disable_current_modes():  # it copies its arguments
                run(executor, *arguments, **options)
        finally:
            launch = running.pop()
        launch.check_order()
        traffic.launches.append((launch.name, executor.grid[0]))
        traffic.bytes += launch.distinct_bytes() if counting else 0

    def checked_load(pointers, mask, other, *rest):
        running[-1].check(other is not None or mask.data.all(), "a masked load has no `other`")
        running[-1].record(running[-1].loads, pointers, mask, builder.grid_idx[0])
        return load(pointers, mask, other, *rest)

    def checked_store(pointers, values, mask, *rest):
        running[-1].record(running[-1].stores, pointers, mask, builder.grid_idx[0])
        return store(pointers, values, mask, *rest)

    def refused(*_):
        running[-1].check(False, "an atomic operation")

    hooks = {"create_masked_load": checked_load, "create_masked_store": checked_store}
    hooks |= dict.fromkeys(["create_atomic_rmw", "create_atomic_cas"], refused)
    with ExitStack() as patches:
        patches.enter_context(mock.patch.multiple(builder, **hooks))
        patches.enter_context(mock.patch.object(interpreter.GridExecutor, "__call__", checked_run))
        patches.enter_context(_with_poisoned_buffers())
        yield traffic


@contextmanager
def _patching_once(interpreter):
    """Triton patches its language again at each call of a function, which is half of its time."""
    patch, seen = interpreter._patch_lang, set()

    def once(function):
        if (is_tritons := function.__module__.startswith("triton.")) not in seen:
            seen.add(is_tritons)
            return patch(function)

    interpreter._patch_lang = once
    try:
        yield
    finally:
        interpreter._patch_lang = patch


@contextmanager
def _with_poisoned_buffers():
    """In this mode torch fills `empty` tensors with NaN, so an entry that is not stored shows."""
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before)


@contextmanager
def approximate(ulps):
    """exp and division, which a GPU approximates in float32, are all too large by so many ulps."""
    from triton.runtime.interpreter import interpreter_builder as builder

    def biased(operation):
        def call(*operands):
            result = operation(*operands)
            result.data = result.data * (1 + ulps * np.finfo(result.data.dtype).eps)
            return result

        return call

    names = "create_exp", "create_fdiv"
    with mock.patch.multiple(builder, **{name: biased(getattr(builder, name)) for name in names}):
        yield
