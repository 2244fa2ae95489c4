"""Pixel errors of seven denoisers, on images that none of them was trained or tuned on.

    python scripts/denoise/train_pretrained.py --sweeps 0 -o results/cnn.pt
    python scripts/denoise/compare_denoisers.py IMAGES --cnn results/cnn.pt

IMAGES holds cameraman_binary.png, papyrus_ink.png and horses/. It needs PyMaxflow.
The Ising models and graph cuts are tuned for each noise level on the networks' training pictures.
"""

import argparse
from functools import partial
from pathlib import Path

import maxflow
import numpy as np
import skimage.data
import torch
from PIL import Image
from scipy.ndimage import median_filter
from train_pretrained import Pictures

from torchfbp import denoise, io
from torchfbp.io.images import list_images
from torchfbp.io.markdown import markdown

RATES = 0.05, 0.1, 0.2


def median(noisy, size):
    return torch.from_numpy(median_filter(noisy.byte().numpy(), size)).bool()


def graph_cut(noisy, ratio):
    """The MAP image for J / h = ratio."""
    graph = maxflow.Graph[float]()
    nodes = graph.add_grid_nodes(noisy.shape)
    graph.add_grid_edges(nodes, ratio, np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]), symmetric=True)
    graph.add_grid_tedges(nodes, (~noisy).double().numpy(), noisy.double().numpy())
    graph.maxflow()
    return torch.from_numpy(graph.get_grid_segments(nodes))


def with_model(model):
    return lambda noisy: model.denoise(noisy).image


def errors(method, images, rate, draws):
    """The percentage of wrong pixels over all the images, for each draw of the noise."""
    flips = denoise.FlipNoise(rate, generator=torch.Generator().manual_seed(1))
    wrong = [sum((method(flips(image)) != image).sum() for image in images) for _ in range(draws)]
    return 100 * torch.stack(wrong) / sum(image.numel() for image in images)


def tuned_methods(rate):
    pictures = Pictures()
    crops = torch.stack([pictures[index] for index in range(256)])

    def best(function, values):
        return min(
            (partial(function, **v) for v in values), key=lambda f: errors(f, crops, rate, 1)
        )

    methods = {
        "median": best(median, [{"size": size} for size in (3, 5, 7)]),
        "graph cuts": best(graph_cut, [{"ratio": r} for r in np.arange(0.26, 1.3, 0.04)]),
    }
    # Mosaics of 4 × 4 crops give each step of the fit enough pixels.
    mosaics = crops.view(16, 4, 4, 64, 64).transpose(2, 3).reshape(16, 256, 256)
    for name, lam in (("BP", 1.0), ("TRW", 0.0), ("FBP", 0.5)):
        model = denoise.IsingDenoiser(lam=lam, learn_lam=name == "FBP")
        model.fit(mosaics, noise=rate, generator=torch.Generator().manual_seed(0))
        print(f"{rate:.0%} {name}: {model.extra_repr()}, lam={model.lam:.2f}")
        methods[name] = with_model(model)
    return methods


def evaluation_images(folder):
    camera = Image.fromarray(skimage.data.camera()).resize((256, 256), Image.Resampling.BILINEAR)
    return {
        "cameraman": [io.read_image(folder / "cameraman_binary.png")],
        "camera": [torch.tensor(np.asarray(camera) > 127)],
        "horses": [io.read_image(path) for path in list_images(folder / "horses")],
        "papyrus": [io.read_image(folder / "papyrus_ink.png")],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("images", type=Path)
    parser.add_argument("--cnn", type=Path, required=True, help="the network trained without FBP")
    parser.add_argument("--draws", type=int, default=5)
    args = parser.parse_args()
    sets = evaluation_images(args.images)
    networks = {
        "CNN": with_model(denoise.load(args.cnn)),
        "CNN + FBP": with_model(denoise.pretrained()),
    }
    rows = []
    for rate in RATES:
        methods = tuned_methods(rate) | networks
        for name, images in sets.items():
            rows.append({"flips": f"{rate:.0%}", "image": name})
            for label, method in methods.items():
                found = errors(method, images, rate, args.draws)
                rows[-1][label] = f"{found.mean():.2f} ± {found.std():.2f}"
    print(markdown(rows))
    changed = errors(networks["CNN + FBP"], sets["horses"], 0.0, 1).item()
    print(f"\nCNN + FBP changes {changed:.3f} % of the pixels of the clean horses")


if __name__ == "__main__":
    main()
