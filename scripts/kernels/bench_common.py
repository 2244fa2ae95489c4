"""What the benchmarks share: timing, peak memory, the hardware record, and output."""

import argparse
import json
import os
import platform
import time
import tracemalloc
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch.profiler import ProfilerActivity, profile

import torchfbp
from torchfbp._core.atomic import write_text
from torchfbp.io.markdown import markdown
from torchfbp.kernels.registry import current_backend


def arguments(description, **extra):
    parser = argparse.ArgumentParser(description=description.partition("\n")[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    backends = "auto", "triton", "numba", "torch", "reference"
    parser.add_argument("--backend", choices=backends, default=current_backend())
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--out", type=Path, default="results")
    parser.add_argument("--quick", action="store_true", help="tiny: only checks the script")
    parser.add_argument("--venv", type=Path, default=".venv-peers", help="for the other libraries")
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    args = parser.parse_args()
    os.environ["TORCHFBP_BACKEND"] = args.backend  # also for the processes that a script starts
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    return args


def modes(args):
    """`compile=True` is for the "torch" back end on a GPU."""
    may_compile = args.device.type != "cpu" and args.backend == "torch" and not args.quick
    return ("default", "compiled") if may_compile else ("default",)


def once(function, device):
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda device: None
    wait(device)
    start = time.perf_counter()
    function()
    wait(device)
    return time.perf_counter() - start


def seconds(function, args):
    """The best of at least three runs, or of a second's worth, after one to warm up."""
    function()
    times = [once(function, args.device)]
    while not args.quick and (len(times) < 3 or sum(times) < 1):
        times.append(once(function, args.device))
    return min(times)


def sweep_seconds(run, sweeps, args):
    """The time that one more sweep adds to `run(sweeps)`."""
    few, many = (seconds(lambda n=n: run(n), args) for n in (2, 2 + sweeps))
    return (many - few) / sweeps


def copy_seconds(entries, args):
    """To copy so many float32 numbers into memory that is in use already."""
    source = torch.ones(entries, device=args.device)
    target, copies = torch.empty_like(source), 1 + min(200, 50_000_000 // entries)
    return seconds(lambda: [target.copy_(source) for _ in range(copies)], args) / copies


def peak_megabytes(function, device):
    """The most that arrays took at once, above what they took before.

    On the CPU it is an upper limit: the sum of torch's peak and of NumPy's.
    """
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        tracemalloc.start()
        function()
        _, of_numpy = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = torch.tensor([0] + [e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())])
    return (changes.cumsum(0).max().item() + of_numpy) / 1e6


def hardware(args):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    on_cuda = args.device.type == "cuda"
    return {
        "cpu": names[0] if names else platform.processor(),
        "gpu": torch.cuda.get_device_name(args.device) if on_cuda else None,
        "backend": args.backend,
        "threads": args.threads,
        "torch": torch.__version__,
        "torchfbp": torchfbp.__version__,
    }


def headline(work, ratio, unit):
    """A row of the summary that `bench.py` ends with."""
    return {"work": work, "measured": ratio, "unit": unit}


def report(name, tables, bars, unit, args):
    """Print the tables, and write them as JSON with a bar chart of `bars`."""
    record = hardware(args)
    print(record)
    for title, rows in tables.items():
        print(f"\n{title}\n\n{markdown(rows)}")
    write_text(args.out / f"{name}.json", json.dumps({"hardware": record} | tables, indent=1))
    figure = Figure(figsize=(8, 1 + 0.24 * len(bars)), layout="constrained")
    ax = figure.subplots()
    ax.bar_label(ax.barh(list(bars), list(bars.values()), log=True), fmt="%.3g", padding=2)
    ax.set(xlabel=unit, title=f"{record['gpu'] or record['cpu']}, {args.threads} threads")
    ax.margins(x=0.1, y=0.01)
    ax.invert_yaxis()
    torchfbp.plot.save(figure, args.out / f"{name}.png")


def denoising_field(side, states=2, strength=1.1):
    """Evidence for blobs seen through 10 % noise: [1, side, side], or [1, K, side, side]."""
    generator = torch.Generator().manual_seed(side)
    coarse = torch.randn(1, states, side // 16 + 2, side // 16 + 2, generator=generator)
    labels = torch.nn.functional.interpolate(coarse, (side, side), mode="bicubic").argmax(1)
    wrong = torch.rand(labels.shape, generator=generator) < 0.1
    labels = (labels + wrong * torch.randint(1, states, labels.shape, generator=generator)) % states
    if states == 2:
        return strength * (2.0 * labels - 1)
    one_hot = torch.nn.functional.one_hot(labels, states).movedim(-1, 1).contiguous()
    return 2 * strength * one_hot.float()
