"""Training crops for the photo model, made from clean grey photographs: colour, tone and noise."""

import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchfbp.denoise.photos.noise import chance, log_uniform, smooth_field, uniform, varied_noise

GREY_SHARE = 0.65
# Orthonormal directions of no brightness: red against blue, and green against magenta.
OPPONENTS = torch.tensor([[1, 0, -1], [-1, 2, -1]]) / torch.tensor([[2.0], [6.0]]).sqrt()


class SyntheticPhotos:
    """Items are (noisy, clean, missing, channel). Grey crops have three equal channels.

    The loss is taken on one channel, which saves two thirds of the message passing.
    A `plain_share` of the crops keep their scale and tone, and get Gaussian noise. Before
    that, a `drawn_share` get coloured captions and lines, and light noise.
    """

    def __init__(self, photographs, crop, plain_share=0, drawn_share=0):
        self.photographs, self.crop, self.plain_share = photographs, crop, plain_share
        self.drawn_share = drawn_share

    def __len__(self):
        return len(self.photographs)

    def __getitem__(self, index):
        kinds = (self.drawn, self.drawn_share), (self.plain, self.plain_share)
        make = next((kind for kind, share in kinds if share and chance(share)), self.varied)
        noisy, clean, missing = make(index)
        return noisy.expand(3, -1, -1), clean.expand(3, -1, -1), missing, torch.randint(3, ())

    def drawn(self, index):
        clean = self.window(index)
        if chance(0.8):
            clean = coloured(clean, self.window(int(torch.randint(len(self), ()))))
        clean = lettered(clean)
        noisy = clean + chance(0.8) * uniform(0, 30) / 255 * torch.randn_like(clean)
        return (255 * noisy).round().clamp(0, 255) / 255, clean, torch.zeros_like(clean[:1]) > 0

    def plain(self, index):
        clean = self.window(index, may_enlarge=False)
        if chance(0.15):
            clean = coloured(clean, self.window(int(torch.randint(len(self), ()))))
        noisy = clean + uniform(10, 52 if chance(0.5) else 35) / 255 * torch.randn_like(clean)
        noisy = noisy if chance(0.25) else (255 * noisy).round().clamp(0, 255) / 255
        return noisy, clean, torch.zeros_like(clean[:1], dtype=torch.bool)

    def varied(self, index):
        clean = self.window(index)
        if chance(0.25):
            contrast = log_uniform(0.25, 1.4)
            clean = (contrast * clean + uniform(0, 1) * (1 - contrast)).clamp(0, 1)
        if not chance(GREY_SHARE):
            other = self.window(int(torch.randint(len(self), ())))
            clean = stained(clean, other) if chance(0.08) else coloured(clean, other)
        if chance(0.05):
            clean = lettered(clean)
        if chance(0.03):  # so few photons that the brightest count, not white, sets the scale
            photons = torch.poisson(clean * log_uniform(1, 10))
            noisy, missing = photons / photons.max().clamp(min=1), torch.zeros_like(clean[:1]) > 0
            clean = clean * noisy.mean() / clean.mean().clamp(min=1e-6)
        else:
            noisy, missing = varied_noise(clean)
        return noisy, clean, missing

    def window(self, index, may_enlarge=True):
        """A turned crop. Some are enlarged, as today's cameras give softer pixels than these."""
        side = round(self.crop / log_uniform(1, 2.5)) if may_enlarge and chance(0.25) else self.crop
        image = self.photographs[index]
        top, left = (int(torch.randint(n - side + 1, ())) for n in image.shape)
        crop = image[None, top : top + side, left : left + side] / 255
        if side != self.crop:
            crop = interpolate(crop[None], self.crop, mode="bicubic")[0].clamp(0, 1)
        crop = crop.mT if chance(0.5) else crop
        return crop.flip([dim for dim in (1, 2) if chance(0.5)]).contiguous()


def blurred(image, radius):
    return avg_pool2d(pad(image, (radius,) * 4, "replicate"), 2 * radius + 1, 1)


def coloured(grey, other):
    """Give a grey crop colours that mostly change where its brightness does, as real ones do.

    The hue is a random function of the brightness and the place. An unrelated photograph adds
    edges of colour alone, which the model would otherwise learn to erase.
    """
    causes = torch.cat(
        [grey, blurred(grey, 1), blurred(other, 1), smooth_field(2, 4, grey.shape[1:])]
    )
    scales = torch.tensor([3, 4, uniform(0, 3) * chance(0.6), 0.4, 0.4])
    mixed = torch.einsum("oc,chw->ohw", torch.randn(6, 5) * scales, causes - 0.5)
    hidden = (mixed + torch.randn(6, 1, 1)).tanh()
    chroma = torch.einsum("oc,chw->ohw", torch.randn(2, 6) / 2, hidden) + torch.randn(2, 1, 1)
    chroma = chroma * torch.tensor([1, 0.6])[:, None, None] * log_uniform(0.02, 0.3)
    if chance(0.25):
        chroma = chroma + uniform(0, 0.6) * torch.randn(2, 1, 1) * (other - other.mean())
    # Shading scales a surface's colour with its brightness.
    chroma = chroma * (2 * grey + 0.1 if chance(0.6) else 1)
    return (grey + torch.einsum("oc,ohw->chw", OPPONENTS, chroma)).clamp(0, 1)


def stained(first, second):
    """Channels that show different things, as in fluorescence, with the third one nearly empty."""
    gains = torch.tensor([uniform(0.3, 1), uniform(0.3, 1), uniform(0, 0.2)])
    return (gains[:, None, None] * torch.cat([first, second, first]))[torch.randperm(3)]


def lettered(image):
    """Add captions and lines, often in pure black or white, lest they be taken for impulses."""
    channels, size, _ = image.shape
    if chance(0.4):
        image = (torch.rand(channels, 1, 1) * 3 - 0.7).clamp(0, 1).expand_as(image)
    for _ in range(2):
        drawing = Image.new("L", (size, size))
        pen = ImageDraw.Draw(drawing)
        pen.fontmode = "L" if chance(0.7) else "1"
        font = ImageFont.load_default(int(log_uniform(9, 30)))
        for _ in range(int(uniform(1, 4))):
            letters = string.ascii_letters + string.digits + " .,:-" * 2
            text = "".join(letters[i] for i in torch.randint(len(letters), (12,)))
            pen.text((uniform(-20, size / 2), uniform(-5, size)), text, 255, font)
        for _ in range(int(uniform(0, 3))):
            corners = sorted(uniform(-20, size + 20) for _ in range(4))
            shape = (pen.line, pen.rectangle, pen.ellipse)[int(torch.randint(3, ()))]
            ink = {"fill": 255} if shape == pen.line else {"outline": 255}
            shape(corners, width=int(uniform(1, 3)), **ink)
        colour = (torch.rand(channels if chance(0.5) else 1, 1, 1) * 3 - 1).clamp(0, 1)
        image = image.lerp(colour, torch.tensor(np.asarray(drawing)) / 255)
    return image
