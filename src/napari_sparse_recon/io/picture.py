"""This module draws a PNG of titled panels with scale bars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .atomic import atomic_path

_GAP, _TITLE_HEIGHT, _FONT_SIZE = 6, 26, 15


@dataclass(frozen=True, eq=False)
class Panel:
    """A panel is one titled picture in a PNG."""

    title: str
    pixels: np.ndarray
    """The pixels are uint8, grey or RGB."""
    pixel_size: float | None = None
    """This is a pixel's width in `unit`; without one there is no scale bar."""
    unit: str = "µm"


def shade(image: np.ndarray, limits: tuple[float, float] | None = None) -> np.ndarray:
    """Return grey levels between `limits`, by default those that leave out the extreme thousandths."""
    low, high = limits or np.percentile(image, (0.1, 99.9))
    return np.round(255 * np.clip((image - float(low)) / (float(high - low) or 1), 0, 1)).astype(np.uint8)


def write_panels(
    path: str | Path, panels: Sequence[Panel], columns: int | None = None, *, overwrite: bool = False
) -> None:
    columns = columns or len(panels)
    height, width = (max(panel.pixels.shape[axis] for panel in panels) for axis in (0, 1))
    cell = (width + _GAP, height + _TITLE_HEIGHT + _GAP)
    sheet = Image.new("RGB", (columns * cell[0] + _GAP, math.ceil(len(panels) / columns) * cell[1]), "white")
    for number, panel in enumerate(panels):
        sheet.paste(_draw(panel), (_GAP + number % columns * cell[0], number // columns * cell[1]))
    with atomic_path(path, overwrite=overwrite) as partial:
        sheet.save(partial, "PNG", optimize=True)


def _draw(panel: Panel) -> Image.Image:
    height, width = panel.pixels.shape[:2]
    tile = Image.new("RGB", (width, height + _TITLE_HEIGHT), "white")
    tile.paste(Image.fromarray(panel.pixels), (0, _TITLE_HEIGHT))
    pen, font = ImageDraw.Draw(tile), _font()
    pen.text((0, _TITLE_HEIGHT / 2), " ".join(panel.title.splitlines()), "black", font, anchor="lm")
    if panel.pixel_size:
        length = _round_length(width * panel.pixel_size / 4)
        right, bottom = width - 10, tile.height - 10
        pen.rectangle((right - length / panel.pixel_size, bottom - 5, right, bottom), "white", "black")
        pen.text(
            (right, bottom - 8), f"{length:g} {panel.unit}", "white", font, "rb", stroke_width=1, stroke_fill="black"
        )
    return tile


def _round_length(longest: float) -> float:
    decade = 10.0 ** math.floor(math.log10(longest))
    return max(step * decade for step in (1, 2, 5) if step * decade <= longest * (1 + 1e-9))


def _font() -> ImageFont.FreeTypeFont:
    # Pillow's own font has no µ; vispy, which napari needs anyway, ships one that does.
    return ImageFont.truetype(str(resources.files("vispy") / "util/fonts/data/OpenSans-Regular.ttf"), _FONT_SIZE)
