"""Joining the other processes of a `torchrun` launch."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Processes:
    rank: int
    count: int
    device: torch.device

    def mean(self, value: Tensor) -> Tensor:
        value = value.detach().clone()
        if self.count > 1:
            dist.all_reduce(value)
        return value / self.count

    def wait(self) -> None:
        if self.count > 1:
            dist.barrier()


def local_device(device: torch.device) -> torch.device:
    """Resolve "cuda" without an index to the GPU of this process."""
    if device.type != "cuda" or device.index is not None:
        return device
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK") or torch.cuda.current_device()))


@contextmanager
def joined(device: torch.device) -> Iterator[Processes]:
    starts_group = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    device = local_device(device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if starts_group:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        is_distributed = dist.is_available() and dist.is_initialized()
        rank, count = (dist.get_rank(), dist.get_world_size()) if is_distributed else (0, 1)
        yield Processes(rank, count, device)
    finally:
        if starts_group:
            dist.destroy_process_group()
