"""Pointing to a better model, when what was cleaned as a scan does not look like one."""

import numpy as np
from PIL import Image

from torchfbp.denoise.scans.rules import marks

_SIDE, _STROKE_RADIUS = 160, 3  # at this size, closing removes all writing
_MIN_SLOPE, _MIN_SLOPED = 0.03, 0.12  # of the brightness over two pixels; of the area
_DARKER, _MIN_DARKER = 0.75, 0.05
_MAX_CLASS_NUMBER = 63


def other_model_advice(grey: np.ndarray) -> list[str]:
    """Return a notice, or none, for a grey page [H, W] of bytes."""
    counts = np.array(Image.fromarray(grey).histogram())
    if (
        counts[: _MAX_CLASS_NUMBER + 1].sum() > 0.5 * grey.size
        and not counts[_MAX_CLASS_NUMBER + 1 : 255].any()
    ):
        return ["if this is a map of classes, --model labels keeps them"]
    scale = min(_SIDE / max(grey.shape), 1)
    size = [max(round(scale * side), 1) for side in grey.shape[::-1]]
    small = np.asarray(Image.fromarray(grey).resize((size[0], size[1]), Image.Resampling.BOX))
    may_be_negative = np.median(small) < 100
    if min(size) < 3 or _has_paper(small) or (may_be_negative and _has_paper(~small)):
        return []
    return ["it looks like a photograph; --model photo keeps its tones and colours"]


def _has_paper(small: np.ndarray) -> bool:
    """Whether what lies behind the dark marks is smooth, or bright nearly everywhere."""
    behind = marks.eroded(marks.dilated(small, _STROKE_RADIUS), _STROKE_RADIUS) + np.float32(20)
    behind /= np.percentile(behind, 90)
    slope = np.hypot(behind[2:, 1:-1] - behind[:-2, 1:-1], behind[1:-1, 2:] - behind[1:-1, :-2])
    return bool(
        np.mean(slope > _MIN_SLOPE) < _MIN_SLOPED or np.mean(behind < _DARKER) < _MIN_DARKER
    )
