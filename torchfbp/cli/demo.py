"""Clean a real page and a photograph; then learn J and λ on flipped pixels, for BP, TRW and FBP."""

import argparse
from pathlib import Path

from torchfbp.cli.messages import add_device

_NOISE, _SIGMA = 0.1, 25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default="torchfbp-demo", metavar="DIR", help="(default: %(default)s)")
    add("--steps", type=int, default=120, help="training steps per model")
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np
    import skimage.data
    import torch
    from PIL import Image

    from torchfbp import plot
    from torchfbp._core.tensors import choose_device
    from torchfbp.denoise import FlipNoise, IsingDenoiser, pretrained
    from torchfbp.io.image_writer import page_writer, write_image

    device = choose_device(args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    photo = Image.fromarray(skimage.data.page())  # at about 75 dpi, too coarse to binarise
    doubled = photo.resize((2 * photo.width, 2 * photo.height), Image.Resampling.BICUBIC)
    scan = torch.tensor(np.asarray(doubled), device="cpu")
    cleaned = pretrained("page").to(device).denoise(scan).image
    write_image(args.out / "page.png", torch.cat([scan, 255 * cleaned.byte()], 1))

    original = torch.tensor(skimage.data.astronaut()[20:276, 100:356], device="cpu").movedim(2, 0)
    grain = torch.randn(original.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    grainy = (original + _SIGMA * grain).round().clamp(0, 255).byte()
    restored = pretrained("photo").to(device).denoise(grainy)
    sureness = (255 * restored.confidence.amin(0).expand(3, -1, -1)).byte()
    panels = torch.cat([original, grainy, restored.image, sureness], 2).movedim(0, 2)
    with page_writer(args.out / "photo.png", 1) as add:
        add(Image.fromarray(panels.numpy()), None)
    before, after = (
        -10 * (image / 255 - original / 255).square().mean().log10()
        for image in (grainy, restored.image)
    )

    grey = Image.fromarray(skimage.data.camera()).resize((256, 256), Image.Resampling.BILINEAR)
    clean = torch.tensor(np.asarray(grey) > 127, device=device)
    models = {
        "BP": IsingDenoiser(lam=1.0, learn_lam=False),
        "TRW": IsingDenoiser(lam=0.0, learn_lam=False),
        "FBP": IsingDenoiser(),
    }
    noisy = FlipNoise(_NOISE, generator=torch.Generator().manual_seed(1))(clean)
    images = {"noisy": noisy}
    for name, model in models.items():
        generator = torch.Generator().manual_seed(0)
        model.to(device)
        model.fit(clean, noise=_NOISE, steps=args.steps, generator=generator, progress=True)
        images[name] = model.denoise(noisy).image

    print(f"scikit-image's camera, 256×256, {_NOISE:.0%} flips; errors on fresh noise\n")
    print(f"{'':6}{'error':>7}{'J':>7}{'h':>7}{'λ':>7}")
    for name, image in images.items():
        row = f"{name:6}{(image != clean).float().mean():7.2%}"
        if name in models:
            model = models[name]
            row += f"{model.coupling.item():7.3f}{model.field.item():7.3f}{model.lam:7.3f}"
        print(row)
    plot.save(plot.denoising_panel(images, clean), args.out / "demo.png")
    write_image(args.out / "noisy.png", noisy)
    print(f"\nwrote {args.out / 'demo.png'} and {args.out / 'noisy.png'}")
    print(f"wrote {args.out / 'page.png'}: a photographed page, before and after the page model")
    print(
        f"wrote {args.out / 'photo.png'}: a photograph; with noise of σ = {_SIGMA} "
        f"({before:.1f} dB); after the photo model ({after:.1f} dB); and its confidence"
    )
    return 0
