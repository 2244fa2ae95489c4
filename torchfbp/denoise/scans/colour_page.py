"""Binarising a colour or grey scan into ink and paper."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchfbp._core.checks import check_tensor
from torchfbp.denoise.denoiser import Denoised, as_levels
from torchfbp.denoise.scans import cells
from torchfbp.denoise.scans.cells import CELL
from torchfbp.denoise.scans.page import FAR_PAPER, NEAR_INK, NEAR_PAPER, PageDenoiser, darkness
from torchfbp.denoise.scans.preparation import Preparation
from torchfbp.denoise.scans.rules.crisp import with_crisp_marks
from torchfbp.denoise.scans.rules.marks import mean_grey
from torchfbp.denoise.scans.rules.panels import with_panels
from torchfbp.denoise.scans.scan_denoiser import ScanDenoiser
from torchfbp.denoise.scans.unet import UNet
from torchfbp.errors import warn
from torchfbp.io.samples import LUMA

_CLOSE_INK, _GRAIN_WINDOW = 2, 4  # radii in cells
_BRIGHTEST_CELLS = 0.1  # the fraction that sets the brightness: a receipt on a table is enough
_DIM_BACKGROUND = 0.4  # of that brightness: marks on anything darker do not set the contrast
_DARKEST_MARKS = 0.1  # the fraction of the marked cells that sets the contrast; a logo has fewer
_MIN_MARK, _GRAINS_PER_MARK = 0.04, 6  # a marked cell is this dark, plus this multiple of grain
_MIN_CONTRAST = 0.1  # the grain of blank paper must not be stretched into writing


class ColourPageDenoiser(PageDenoiser):
    """A neural CRF from a colour or grey page to ink (0, False) and paper (1, True).

    The backbone sees each pixel's darkness d = (P − y) / P against the paper P around it, in grey
    and in the colour channel where it is greatest. It sees d relative to three things: marks within
    about 30 pixels, the paper's grain, and the page's typical writing. So a pale line keeps its
    contrast beside a black one. It gives a field per pixel and a coupling within ±2 per edge, and
    `GridFBP` gives the beliefs.

    Args:
        channels: the width of the U-Net.
        sweeps: FBP sweeps, unrolled for backpropagation; 0 uses only the backbone.
        lam: the initial λ.
        learn_lam: make λ a parameter.

    Shapes:
        Colour pages are [B, 3, H, W], and grey ones [H, W], [B, H, W] or [B, 1, H, W]: floats in
        [0, 1], or uint8 from 0 to 255. For colour, `denoise` returns [B, 1, H, W].

    Examples:
        >>> page = torch.full((1, 3, 40, 60), 0.95)
        >>> page[:, 2, 18:22, 10:50] = 0.1  # a yellow line
        >>> bool(torchfbp.denoise.pretrained("page").denoise(page).image[0, 0, 20, 30])
        False
    """

    SURVEY_CHANNELS = 11
    TILE = 1280  # its halo is wide; an A4 or Letter page at 300 dpi is then six tiles

    def __init__(
        self, channels: int = 32, sweeps: int = 10, lam: float = 0.5, learn_lam: bool = True
    ) -> None:
        ScanDenoiser.__init__(self, UNet(4, 8, channels, (1, 3, 3, 2)), sweeps, lam, learn_lam)

    def _checked_images(self, noisy: Tensor) -> Tensor:
        if check_tensor("noisy", noisy).dim() == 4 and noisy.shape[1] == 3:
            return super()._checked_images(noisy.flatten(0, 1)).view(noisy.shape)
        return super()._checked_images(noisy)

    @torch.no_grad()
    def denoise(
        self,
        noisy: Tensor,
        tile: int | None = None,
        *,
        strength: float = 1.0,
        progress: bool = False,
    ) -> Denoised:
        """Binarise whole pages. The result has their size and is on their device.

        Unlike `forward`, this inverts a page of light text on a dark background, enlarges small
        text for the network, keeps wide dark panels black, and keeps every sharp mark on a page
        without grain. These rules run on the CPU. The arguments are as in `Denoiser.denoise`.
        """
        pages, results = self._checked_images(noisy), []
        if noisy.dim() == 3 and len(noisy) == 3:
            warn(
                f"noisy {list(noisy.shape)} is read as three grey pages; one colour page is "
                "[1, 3, H, W], and [3, 1, H, W] says that they are grey",
                UserWarning,
            )
        for page in pages[:, None] if pages.dim() == 3 else pages:
            preparation = Preparation.of(page)
            page = preparation.inverted(page)
            result = self.denoise_enlarged(page, preparation, tile, strength, progress)
            results.append(preparation.reduced(result))
        shape = (len(pages), 1, *noisy.shape[2:]) if noisy.dim() == 4 else noisy.shape
        image = torch.stack([result.image for result in results])
        confidence = torch.stack([result.confidence for result in results])
        return Denoised(image.view(shape), confidence.view(shape))

    def denoise_enlarged(
        self,
        page: Tensor,
        preparation: Preparation,
        tile: int | None,
        strength: float,
        progress: bool,
    ) -> Denoised:
        """Enlarge and denoise one page [C, H, W] of dark text. The result stays enlarged."""
        page = preparation.enlarged(page)
        result = super().denoise(page[None], tile, strength=strength, progress=progress)
        predicted, confidence = result.image[0, 0], result.confidence[0, 0]
        grey, white = mean_grey(page), predicted.cpu().numpy()
        if strength <= 1:
            white = with_crisp_marks(grey, white, preparation.factor)
        image = torch.from_numpy(with_panels(grey, white)).to(predicted.device)
        return Denoised(image, confidence.masked_fill_(image != predicted, 0.5))

    def _survey_of_crop(self, images: Tensor, given: Tensor) -> Tensor:
        # A grey model's survey, as `PagePairs` gives by default, is the first part of this one's.
        known = PageDenoiser.SURVEY_CHANNELS
        if given.dim() == 4 and given.shape[1] == known:
            own = self.survey(images)[:, known:]
            if given[:, 0].shape == own[:, 0].shape:
                return torch.cat([given, own], 1)
        return given

    @staticmethod
    @torch.no_grad()
    def survey(images: Tensor) -> Tensor:
        """Measure the paper and the marks, in cells of 8×8 pixels.

        Args:
            images: whole pages, [B, 3, H, W] or [B, H, W].

        Returns:
            [B, 11, ⌈H / 8⌉, ⌈W / 8⌉]. The first five channels mean what they do in
            `PageDenoiser.survey`. Then come the paper's red, green and blue, the contrast of the
            closest marks, the grain, and the median contrast of the page's marks.
        """
        light, dark, spread = cells.by_strips(_cell_statistics, images).split(4, 1)
        paper = cells.window_closing(light, NEAR_PAPER)
        near, far = paper[:, :1], cells.window_closing(light[:, :1], FAR_PAPER)
        brightness = cells.upper_quantile(near, _BRIGHTEST_CELLS).clamp(min=1e-3)
        grain = cells.window_min(darkness(near - spread, near, brightness), _GRAIN_WINDOW)
        grain = cells.window_mean(grain, _GRAIN_WINDOW).clamp(min=0)
        # Compared with the darkest paper nearby, the edge of a shadow or a sheet is not a mark.
        marks = darkness(dark, cells.window_min(paper, 1), brightness).clamp(min=0)
        grey_marks = marks[:, :1]
        is_marked = grey_marks > _MIN_MARK + _GRAINS_PER_MARK * grain
        is_marked &= near > _DIM_BACKGROUND * brightness
        contrast, median = _top_of_marked(grey_marks, is_marked, (_DARKEST_MARKS, 0.5))
        nearby = cells.window_mean(cells.window_max(grey_marks, NEAR_INK), NEAR_INK)
        strongest = marks.amax(1, keepdim=True)
        close = cells.window_mean(cells.window_max(strongest, _CLOSE_INK), _CLOSE_INK)
        channels = near, far, nearby, contrast, brightness, *paper[:, 1:].split(1, 1)
        return torch.cat(torch.broadcast_tensors(*channels, close, grain, median), 1)

    def _maps(self, images: Tensor, survey: Tensor) -> Tensor:
        levels = cells.pad_to_multiple(as_levels(images).to(survey.dtype), self.backbone.stride)
        near, far, nearby, contrast, brightness, *_, close, grain, median = survey.split(1, 1)
        page_contrast, page_brightness = contrast[..., :1, :1], brightness[..., :1, :1]
        noise = 0.02 + 3 * grain
        maps = cells.enlarge(torch.cat([near, far, 3 / (close + 2 * noise), 1 / noise], 1), CELL)
        near_dark, far_dark = darkness(_grey(levels), maps[:, :2], page_brightness).split(1, 1)
        if levels.shape[1] == 3:
            per_channel = darkness(levels, cells.enlarge(survey[:, 5:8], CELL), page_brightness)
            darkest = per_channel.amax(1, keepdim=True)
            yellowness = per_channel[:, 2:] - per_channel[:, :1]
        else:
            darkest, yellowness = near_dark, torch.zeros_like(near_dark)
        over_grain = darkest * maps[:, 3:]
        pixels = [
            3 * near_dark / page_contrast - 0.5,
            (far_dark - near_dark) / page_contrast,
            (darkest * maps[:, 2:3]).clamp(-3, 6) - 0.5,
            over_grain.sign() * over_grain.abs().log1p() - 0.5,
        ]
        hints = [nearby / contrast - 1, contrast.log() + 1, near / brightness - 1]
        hints += [darkness(near, far, brightness) / contrast, noise.log() + 3, median / contrast]
        chroma = 3 * avg_pool2d(torch.cat([darkest - near_dark, yellowness], 1), 2)
        all_hints = torch.cat([cells.enlarge(torch.cat(hints, 1), CELL // 2), chroma], 1)
        return self.backbone(torch.cat(pixels, 1), all_hints)


def _grey(levels: Tensor) -> Tensor:
    if levels.shape[1] == 1:
        return levels
    red, green, blue = levels.split(1, 1)
    return (LUMA[0] * red).add_(green, alpha=LUMA[1]).add_(blue, alpha=LUMA[2])


def _cell_statistics(images: Tensor) -> Tensor:
    """Return each cell's lightest 4×4 and darkest 2×2 pixels in grey and RGB, then its σ."""
    halved = avg_pool2d(cells.pad_to_multiple(as_levels(images), CELL), 2)
    grey = _grey(halved)
    spread = (avg_pool2d(grey.square(), 4) - avg_pool2d(grey, 4).square()).clamp(min=1e-6).sqrt()
    if halved.shape[1] == 3:
        halved = torch.cat([grey, halved], 1)
    extremes = max_pool2d(avg_pool2d(halved, 2), 2), -max_pool2d(-halved, 4)
    return torch.cat([*(values.expand(-1, 4, -1, -1) for values in extremes), spread], 1)


def _top_of_marked(depth: Tensor, is_marked: Tensor, fractions: tuple[float, ...]) -> list[Tensor]:
    """Return the values [B, 1, 1, 1] that these fractions of each page's marked cells exceed."""
    ordered = (depth * is_marked).flatten(1).sort(1, descending=True).values
    count = is_marked.flatten(1).sum(1, keepdim=True)
    found = (ordered.gather(1, (fraction * count).long()) for fraction in fractions)
    return [values.clamp(min=_MIN_CONTRAST).view(-1, 1, 1, 1) for values in found]
