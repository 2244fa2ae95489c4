"""Compiling for a GPU that is not there. Launches do nothing, so their results are rubbish.

It needs a process in which TRITON_INTERPRET is not set, and hooks private parts of Triton.
"""

import re
import subprocess
import tempfile
from contextlib import contextmanager
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from torchfbp.kernels import registry
from torchfbp.kernels.triton import guard

TARGETS = 80, 90, 120
_SHARED_BYTES = 99 * 1024  # the least that a block can have on compute capability 8.0 or more


class Binary(NamedTuple):
    name: str
    hash: str
    registers: int
    spilt_bytes: int
    shared_bytes: int
    instructions: set  # of its PTX


def _resources(kernel):
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.check_output(command, text=True)
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    instructions = set(re.findall(r"^\s*(?:@\S+ )?([a-z]\w*(?:\.\w+)+)\s", kernel.asm["ptx"], re.M))
    return Binary(kernel.name, kernel.hash, registers, stack, kernel.metadata.shared, instructions)


@contextmanager
def compiling_for(capability):
    """Gives a list of the `Binary` that the block's launches have asked for, when it ends.

    Within it the "triton" back end takes CPU tensors, and the guard compares nothing.
    """
    target, loaded, binaries = GPUTarget("cuda", capability, 32), [], []
    driver = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: capability,  # Triton keeps its kernels by device
        get_current_stream=lambda _: 0,
        launcher_cls=lambda *_: lambda *_: None,
        utils=SimpleNamespace(
            load_binary=lambda *_: (None, None, 0, 0, 1024),
            get_device_properties=lambda _: {"max_shared_mem": _SHARED_BYTES},
        ),
    )
    triton.runtime.driver.set_active(driver)
    run = triton.runtime.JITFunction.run

    def recording_run(function, *arguments, **options):
        kernel = run(function, *arguments, **options)
        if kernel not in loaded:
            loaded.append(kernel)
        return kernel

    with (
        mock.patch.dict(registry._BACKENDS, triton=("triton.listing", lambda *_: None)),
        mock.patch.object(triton.runtime.JITFunction, "run", recording_run),
        mock.patch.object(guard, "compare"),
        mock.patch.object(guard, "_passed", set()),
    ):
        yield binaries
    binaries += map(_resources, loaded)
