"""Seeding that depends only on a run's keys, and leaves the caller's random state unchanged."""

from contextlib import AbstractContextManager

import numpy as np
import torch


def fork_random_state(device: torch.device) -> AbstractContextManager:
    """Return a context that restores the default generators of the CPU and `device` on exit."""
    if device.type == "cpu":
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng([device], device_type=device.type)


def seed_generators(device: torch.device, *keys: int) -> None:
    """Seed the default generators of the CPU and of `device`, which must be the current one."""
    seed = int(np.random.SeedSequence(keys).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        backend = torch.get_device_module(device)
        # A backend need only have manual_seed_all, but on CUDA that would seed the other GPUs too.
        (getattr(backend, "manual_seed", None) or backend.manual_seed_all)(seed)
