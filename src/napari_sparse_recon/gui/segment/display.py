"""This module provides the Labels layer of a segmentation, in colours that show on its source."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from napari.utils.colormaps import CyclicLabelColormap
from skimage.color import hsv2rgb, rgb2lab

from ..layers.live import LiveLayers
from ..layers.siblings import siblings_of

_HUES, _COLOURS = 24, 7
_LIGHTEST_ENOUGH = 55
"""This is a Lab lightness. The eye resolves a thin line by its lightness, and backgrounds are dark."""
_NEARLY_AS_FAR = 0.7
"""This is a share of the distance of the best colour. Less gives more colours, but fainter ones."""
_PIXELS_PER_CONTOUR = 500
"""Outlines widen with the image, so that they stay a pixel wide on the screen."""


class SegmentLayers(LiveLayers):
    """These layers show a segmentation while it forms."""

    nouns: ClassVar = {"data": "labels"}

    def style(self, name: str, source: Any) -> dict[str, Any]:
        method = self.run.job.settings.method
        if method == "retina":
            return {"opacity": 0.15, "colormap": {None: "red", 0: "transparent", 1: "cyan", 2: "orange"}}
        if method != "watershed":
            return {"opacity": 0.5}
        shown = [layer for layer in siblings_of(self.viewer, source) if layer.visible or layer is source]
        return {"opacity": 1.0, "colormap": outline_colours([layer.colormap for layer in shown])}

    def draw(self, arrays: dict[str, np.ndarray]) -> None:
        is_first = "data" not in self.layers
        super().draw({"data": arrays["data"]})
        if is_first and self.run.job.settings.method == "watershed":
            self.layers["data"].contour = 1 + max(arrays["data"].shape[-2:]) // _PIXELS_PER_CONTOUR


def outline_colours(colormaps: Sequence[Any]) -> CyclicLabelColormap:
    """Return the bright colours that lie furthest from all that the `colormaps` show."""
    tints = [(hue / _HUES, saturation, 1.0) for hue in range(_HUES) for saturation in (1.0, 0.5)]
    candidates = hsv2rgb(np.array([*tints, (0.0, 0.0, 1.0)]))
    ours = rgb2lab(candidates)
    theirs = rgb2lab(np.concatenate([colormap.map(np.linspace(0, 1, 32))[:, :3] for colormap in colormaps]))
    distance = np.linalg.norm(ours[:, None] - theirs, axis=-1).min(1) * (ours[:, 0] > _LIGHTEST_ENOUGH)
    usable, chosen = distance >= _NEARLY_AS_FAR * distance.max(), []
    # Each next one is also far from those before, so that neighbours differ.
    for _ in range(min(_COLOURS, usable.sum())):
        chosen.append(int(np.argmax(distance * usable)))
        distance = np.minimum(distance, np.linalg.norm(ours - ours[chosen[-1]], axis=-1))
    return CyclicLabelColormap(
        colors=np.vstack([np.zeros(4), np.column_stack([candidates[chosen], [1] * len(chosen)])])
    )
