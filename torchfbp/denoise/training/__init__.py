"""Training denoisers: datasets, the loop, and the recipe behind `torchfbp train`."""

from typing import Any

from torchfbp._core import late


def __getattr__(name: str) -> Any:
    # Pickles from earlier releases look for these two here.
    return late.attribute(__name__, name, {"loop": ("TrainSettings", "train")})
