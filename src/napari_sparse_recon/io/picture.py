"""This module draws titled panels with scale bars, as a PNG or as an SVG drawing."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .atomic import atomic_path

_GAP, _TITLE_HEIGHT, _FONT_SIZE = 6, 26, 15


@dataclass(frozen=True, eq=False)
class Panel:
    """A panel is one titled picture on a sheet."""

    title: str
    pixels: np.ndarray
    """The pixels are uint8, grey or RGB."""
    pixel_size: float | None = None
    """This is a pixel's width in `unit`; without one there is no scale bar."""
    unit: str = "µm"
    zoom: tuple[float, float] = (1, 1)
    """A pixel is drawn this high and this wide."""

    @property
    def size(self) -> tuple[int, int]:
        """Return its width and height as drawn, without the title."""
        return round(self.pixels.shape[1] * self.zoom[1]), round(self.pixels.shape[0] * self.zoom[0])

    @property
    def caption(self) -> str:
        """Return the title as one line of characters that can be printed."""
        return "".join(character if character.isprintable() else " " for character in self.title)

    def scale_bar(self) -> tuple[tuple[float, float, float, float], str] | None:
        """Return the left, top, right and bottom of the bar, from the corner of the title, and its label."""
        if not self.pixel_size:
            return None
        length = _round_length(self.pixels.shape[1] * self.pixel_size / 4)
        right, bottom = self.size[0] - 10, self.size[1] + _TITLE_HEIGHT - 10
        return (right - length / self.pixel_size * self.zoom[1], bottom - 5, right, bottom), f"{length:g} {self.unit}"


def shade(image: np.ndarray, limits: tuple[float, float] | None = None) -> np.ndarray:
    """Return grey levels between `limits`, by default those that leave out the extreme thousandths."""
    low, high = limits or np.percentile(image, (0.1, 99.9))
    return np.round(255 * np.clip((image - float(low)) / (float(high - low) or 1), 0, 1)).astype(np.uint8)


def write_panels(
    path: str | Path, panels: Sequence[Panel], columns: int | None = None, *, overwrite: bool = False
) -> None:
    """Write the panels as a PNG, in so many columns or else in one row."""
    size, corners = _layout(panels, columns)
    sheet = Image.new("RGB", size, "white")
    for panel, corner in zip(panels, corners, strict=True):
        sheet.paste(_draw(panel), corner)
    with atomic_path(path, overwrite=overwrite) as partial:
        sheet.save(partial, "PNG", optimize=True)


def panels_as_svg(panels: Sequence[Panel], columns: int | None = None) -> bytes:
    """Return the same sheet as a drawing, in which each picture has its own pixels and the words stay text."""
    (width, height), corners = _layout(panels, columns)
    namespaces = {"xmlns": "http://www.w3.org/2000/svg", "xmlns:xlink": "http://www.w3.org/1999/xlink"}
    sheet = ElementTree.Element(
        "svg", namespaces, width=str(width), height=str(height), viewBox=f"0 0 {width} {height}"
    )

    def add(parent: ElementTree.Element, tag: str, text: str | None = None, **values: object) -> ElementTree.Element:
        element = ElementTree.SubElement(parent, tag, {name.replace("_", "-"): str(v) for name, v in values.items()})
        element.text = text
        return element

    add(sheet, "rect", width=width, height=height, fill="white")
    for panel, corner in zip(panels, corners, strict=True):
        group = add(sheet, "g", transform=f"translate{corner}", font_family="sans-serif", font_size=_FONT_SIZE)
        stored = io.BytesIO()
        Image.fromarray(panel.pixels).save(stored, "PNG")
        image = add(group, "image", x=0, y=_TITLE_HEIGHT, width=panel.size[0], height=panel.size[1])
        image.attrib |= {
            "preserveAspectRatio": "none",
            "image-rendering": "optimizeSpeed",
            "style": "image-rendering:pixelated",
            "xlink:href": "data:image/png;base64," + base64.b64encode(stored.getvalue()).decode(),
        }
        add(group, "text", panel.caption, x=0, y=_TITLE_HEIGHT - 8)
        if bar := panel.scale_bar():
            (left, top, right, bottom), label = bar
            add(group, "rect", x=left, y=top, width=right - left, height=bottom - top, fill="white", stroke="black")
            for offset, colour in ((1, "black"), (0, "white")):
                add(group, "text", label, x=right + offset, y=top - 6 + offset, text_anchor="end", fill=colour)
    return bytes(ElementTree.tostring(sheet, "utf-8", xml_declaration=True))


def _layout(panels: Sequence[Panel], columns: int | None) -> tuple[tuple[int, int], list[tuple[int, int]]]:
    """Return the sheet's width and height, and the left and top of each panel's title."""
    columns = columns or len(panels)
    width, height = (max(panel.size[axis] for panel in panels) + _GAP for axis in (0, 1))
    height += _TITLE_HEIGHT
    corners = [(_GAP + number % columns * width, number // columns * height) for number in range(len(panels))]
    return (columns * width + _GAP, math.ceil(len(panels) / columns) * height), corners


def _draw(panel: Panel) -> Image.Image:
    tile = Image.new("RGB", (panel.size[0], panel.size[1] + _TITLE_HEIGHT), "white")
    tile.paste(Image.fromarray(panel.pixels).resize(panel.size, Image.Resampling.NEAREST), (0, _TITLE_HEIGHT))
    pen, font = ImageDraw.Draw(tile), _font()
    pen.text((0, _TITLE_HEIGHT / 2), panel.caption, "black", font, anchor="lm")
    if bar := panel.scale_bar():
        box, label = bar
        pen.rectangle(box, "white", "black")
        pen.text((box[2], box[1] - 3), label, "white", font, "rb", stroke_width=1, stroke_fill="black")
    return tile


def _round_length(longest: float) -> float:
    decade = 10.0 ** math.floor(math.log10(longest))
    return max(step * decade for step in (1, 2, 5) if step * decade <= longest * (1 + 1e-9))


def _font() -> ImageFont.FreeTypeFont:
    # Pillow's own font has no µ; vispy, which napari needs anyway, ships one that does.
    return ImageFont.truetype(str(resources.files("vispy") / "util/fonts/data/OpenSans-Regular.ttf"), _FONT_SIZE)
