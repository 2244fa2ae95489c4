"""The experiments of Behjoo and Chertkov (TMLR 2024), through the public interface.

python scripts/inference/reproduce_paper.py [--quick] [--only NAME ...] [--out docs/figures]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch_geometric.data import Batch

import torchfbp
from torchfbp import FBP, IsingDenoiser, ensembles, exact, find_lambda, lambda_curve, plot


def panels(rows, columns):
    figure = Figure(figsize=(3.4 * columns, 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def curves(args):
    figure, axes = panels(2, 4)
    models = {
        "3×3, h ~ U(0,1)": ensembles.lattice(3, field="positive"),
        "3×3, h = 0": ensembles.lattice(3),
        "K9, h ~ U(0,1)": ensembles.complete(9, field="positive"),
        "K9, h = 0": ensembles.complete(9),
    }
    for (name, data), top, bottom in zip(models.items(), *axes):
        curve, log_z = lambda_curve(data, args.lams), exact(data).log_z
        plot.lambda_curve(curve, log_z, ax=top)
        top.set_title(name)
        bottom.plot(curve.lam, log_z - curve.log_z[:, 0], label="exact")
        lams = curve.lam[::2].tolist()
        sampled = [FBP(lam).estimate(data, "importance") for lam in lams]
        for reliable, marker, label in ((True, "o", "sampled"), (False, "x", "marked unreliable")):
            points = [
                (x, e.log_correction.item())
                for x, e in zip(lams, sampled)
                if e.reliable == reliable
            ]
            if points:
                bottom.plot(*zip(*points), marker, color="C1" if reliable else "C3", label=label)
        bottom.set(xlabel="λ", ylabel=r"$\log \tilde Z^{(\lambda)}$")
        bottom.legend()
        falls, convex = curve.log_z.diff(dim=0).max() < 1e-7, curve.log_z.diff(2, 0).min() > -1e-7
        print(
            f"{name}: falls {falls.item()}, convex {convex.item()}, "
            f"λ* {find_lambda(data).lam.item():.3f}"
        )
    return figure


def concentration(args):
    figure, (spread, drift, scaling) = panels(1, 3)
    count, sides = (3, [4, 6]) if args.quick else (40, [10, 20, 30, 40])
    small = {"3×3": lambda: ensembles.lattice(3), "K9": lambda: ensembles.complete(9)}
    for position, (name, make) in enumerate(small.items()):
        found = torchfbp.ensemble_lambda([Batch.from_data_list([make() for _ in range(count)])])
        spread.plot(position + 0.08 * torch.randn(count), found.lams, ".")
        print(f"{name}, h = 0: λ* {found.lam:.3f} ± {found.std:.3f}")
    spread.set(xticks=[0, 1], xticklabels=list(small), ylabel="λ*", title="small models, h = 0")
    spreads = []
    for side in sides:
        models = [ensembles.lattice(side) for _ in range(count)]
        found = torchfbp.ensemble_lambda(models)
        drift.plot([side] * count, found.lams, "C0.", alpha=0.5)
        spreads.append(found.std.item())
        # Algorithm 3: the mean of four instances, used on up to ten others.
        new, mean = Batch.from_data_list(models[-min(10, count - 1) :]), found.lams[:4].mean()
        log_z = exact(new).log_z
        misses = [(FBP(lam, tol=1e-6)(new).log_z - log_z).abs().mean() for lam in (mean, 1)]
        print(
            f"{side}×{side}: λ* {found.lam:.4f} ± {found.std:.4f}; log Z of new instances off by "
            f"{misses[0]:.2f} at the mean λ*, {misses[1]:.2f} for BP"
        )
    nodes = np.square(sides)
    slope, intercept = np.polyfit(np.log(nodes), np.log(spreads), 1)
    # The log of a sample's standard deviation has the variance 1 / 2(n − 1).
    error = (2 * (count - 1) * len(sides) * np.log(nodes).var()) ** -0.5
    print(f"the spread scales as N^({slope:.2f} ± {error:.2f})")
    scaling.loglog(nodes, spreads, "o")
    scaling.loglog(
        nodes, np.exp(intercept) * nodes**slope, label=f"slope {slope:.2f} ± {error:.2f}"
    )
    scaling.set(xlabel="N", ylabel="standard deviation of λ*")
    scaling.legend()
    drift.set(xlabel="side", ylabel="λ*", title="lattices, h = 0")
    return figure


def sampling(args):
    figure, axes = panels(1, 3)
    repeats, cases = (
        (2, [(3, "positive")])
        if args.quick
        else (20, [(4, "positive"), (5, "positive"), (5, "zero")])
    )
    for ax, (side, field) in zip(axes, cases):
        data = ensembles.lattice(side, field=field)
        star, counts = find_lambda(data), [side ** (2 * power) for power in (1, 2, 3, 4)]

        def errors(lam, data=data, star=star, **options):
            layer, start = FBP(lam), time.perf_counter()
            misses = torch.cat([layer.estimate(data, **options).log_z for _ in range(repeats)])
            rms = (misses - star.log_z).square().mean().sqrt().item()
            return rms, (time.perf_counter() - start) / repeats

        for name, lam in (
            ("λ = 0", 0.0),
            (f"λ* = {star.lam.item():.2f}", star.lam.item()),
            ("λ = 1", 1.0),
        ):
            found = [errors(lam, method="importance", num_samples=count) for count in counts]
            ax.loglog(counts, [rms for rms, _ in found], ".-", label=name)
            print(
                f"{side}×{side} {field}, {name}:",
                *(f"{rms:.4f}" for rms, _ in found),
                f"({found[-1][1]:.2f} s)",
            )
        # A sweep of one particle costs one sample, and `effort` counts 2e9 single-site updates.
        efforts = [count * side**2 / 2e9 for count in counts[2:]]
        found = [errors(0.0, effort=effort) for effort in efforts]
        ax.loglog(counts[2:], [rms for rms, _ in found], "ks--", label="annealed, same budget")
        print(
            f"{side}×{side} {field}, annealed:",
            *(f"{rms:.4f}" for rms, _ in found),
            f"({found[-1][1]:.2f} s)",
        )
        law = "h ~ U(0,1)" if field == "positive" else "h = 0"
        ax.set(
            xlabel="samples: N, N², N³, N⁴",
            ylabel="rms error of log Z",
            title=f"{side}×{side}, {law}",
        )
        ax.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.45, -0.25))
    figure.set_figheight(3.6)
    return figure


def mixed(args):
    figure, axes = panels(1, 2)
    models = [
        ensembles.lattice(4, None, "mixed", "mixed") for _ in range(12 if args.quick else 200)
    ]
    star = find_lambda(Batch.from_data_list(models))
    for ax, status, title in zip(axes, ("found", "none"), ("with a λ*", "without a λ*")):
        print(f"mixed 4×4: {star.status.count(status)} of {len(models)} {title}")
        index = star.status.index(status)
        plot.lambda_curve(lambda_curve(models[index], args.lams), star.log_z[index], ax=ax)
        ax.set_title(f"mixed 4×4 {title}")
    return figure


def denoising(args):
    if args.image:
        clean = torchfbp.io.read_image(args.image)
    else:
        grey = Image.fromarray(skimage.data.camera()).resize((256, 256), Image.Resampling.BILINEAR)
        clean = torch.tensor(np.asarray(grey) > 127)
    clean = clean[::4, ::4] if args.quick else clean
    flips, lams = torchfbp.denoise.FlipNoise(0.1), args.lams[::2]
    tuning, fresh = (flips(clean.expand(draws, -1, -1)) for draws in (3, 10))
    couplings = np.linspace(0.3, 0.8, 3 if args.quick else 26)

    def restore(noisy, coupling, lam):
        return IsingDenoiser(coupling, 1.1, lam, learn_lam=False).denoise(noisy).image

    def wrong(images):
        return 100 * (images != clean).float().mean((1, 2))

    table = np.array([[wrong(restore(tuning, j, lam)).mean() for j in couplings] for lam in lams])
    images, rows = {"noisy": fresh[0]}, {"BP": -1, "TRW": 0, "FBP": table.min(1).argmin()}
    for name, row in rows.items():
        restored = restore(fresh, couplings[table[row].argmin()], lams[row])
        images[name], found = restored[0], wrong(restored)
        print(
            f"{name}: J {couplings[table[row].argmin()]:.2f}, λ {lams[row]:.1f}: "
            f"{found.mean():.2f} ± {found.std():.2f} %"
        )
    print(f"J = 0.3, λ = 0.1 taken literally: {wrong(restore(fresh, 0.3, 0.1)).mean():.2f} %")
    plot.save(plot.denoising_panel(images, clean), args.out / "denoising_panel.png")
    figure, ax = panels(1, 1)
    figure.set_size_inches(6, 3)
    mesh = ax.pcolormesh(couplings, lams, table, vmax=1.3 * table.min())
    figure.colorbar(mesh, label="wrong pixels, %", extend="max")
    ax.set(xlabel="J, at h = 1.1", ylabel="λ")
    return figure


def marginals(args):
    figure, axes = panels(1, 2)
    count, sides = (3, [3]) if args.quick else (20, [4, 6, 8, 10, 12])
    for side in sides:
        models = [ensembles.lattice(side, field="mixed") for _ in range(count)]
        batch = Batch.from_data_list(models)
        truth, stars = exact(batch).node_beliefs[:, 1], find_lambda(batch).lam

        def error(beliefs, truth=truth):
            return (beliefs[:, 1] - truth).abs().mean().item()

        curve = [error(FBP(lam, tol=1e-6)(batch).node_beliefs) for lam in args.lams]
        at_star = error(FBP()(batch, lam=stars).node_beliefs)
        line = axes[0].plot(args.lams, curve, label=f"{side}×{side}")[0]
        axes[0].plot(stars.mean(), at_star, "*", color=line.get_color())
        for value, style, name in (
            (curve[0], "C0v", "TRW"),
            (curve[-1], "C1^", "BP"),
            (at_star, "k*", "λ*"),
        ):
            axes[1].plot(side, value, style, label=name if side == sides[0] else None)
        print(
            f"{side}×{side}: {at_star:.4f} at λ* (mean {stars.mean():.2f}), BP {curve[-1]:.4f}, "
            f"TRW {curve[0]:.4f}, best fixed λ {args.lams[np.argmin(curve)]:.2f} {min(curve):.4f}"
        )
    for ax, label in zip(axes, ("λ   (stars: each model at its λ*)", "side")):
        ax.set(xlabel=label, ylabel="mean error of a marginal", ylim=(0, None))
        ax.legend(fontsize=8)
    return figure


def main():
    experiments = {
        f.__name__: f for f in (curves, concentration, sampling, mixed, denoising, marginals)
    }
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", nargs="+", choices=experiments, default=list(experiments))
    parser.add_argument("--image", help="for denoising (default: scikit-image's camera)")
    parser.add_argument("--out", type=Path, default="results")
    args = parser.parse_args()
    args.lams = np.linspace(0, 1, 5 if args.quick else 21).tolist()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", torchfbp.ReliabilityWarning)  # the figures show it
    for name in args.only:
        torch.manual_seed(0)
        print(f"\n{name}", flush=True)
        start = time.perf_counter()
        plot.save(experiments[name](args), args.out / f"{name}.png")
        print(f"({time.perf_counter() - start:.0f} s)")


if __name__ == "__main__":
    main()
