"""napari's reader and writer contributions, which keep the axes, voxel size and optics that its own drop."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.notifications import show_info, show_warning

from ...io.images import is_image, read_image
from ...io.listing import short_name, visible_entries
from ...io.parts import materialize, read_part
from ...io.stored import StoredImage, guessed_axes, stored_image
from ...io.writers import names_an_image, write_image
from .record import is_rgb, layer_arguments, record_of
from .samples import LayerData
from .source import recorded_axes, source_of

# Up to this many bytes an image is loaded, so that scrolling through it is instant.
_LOADED_BYTES = 2**27
_CONTRAST_SIDE = 1024


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    if not isinstance(path, str | Path) or "://" in str(path):
        return None
    found = Path(path)
    if is_image(found) or (
        found.is_dir() and any(entry.is_file() and is_image(entry) for entry in visible_entries(found))
    ):
        return read_layers
    return None


def read_layers(path: str) -> list[LayerData]:
    """One layer for the image, with every channel in it, above a hidden one for each extra that lies over it."""
    image, name = read_image(path), short_name(Path(path))
    for note in image.notes:
        show_info(f"{name}: {note}.")
    for warning in image.warnings:
        show_warning(f"{name}: {warning}")
    extras = [
        _layer(extra, f"{name} {key}", visible=False) for key, extra in image.extras.items() if _lies_over(extra, image)
    ]
    return [*extras, _layer(image, name)]


def _lies_over(extra: StoredImage, image: StoredImage) -> bool:
    """napari aligns layers on their last axes, and one layer in other units turns units off for all."""
    own, others = (list(zip(entry.axes, entry.units, strict=True))[::-1] for entry in (extra, image))
    return len(own) > 1 and all(a == b for a, b in zip(own, others, strict=False))


def _layer(image: StoredImage, name: str, **more: Any) -> LayerData:
    if image.data.dtype.kind == "c":
        raise ValueError(f"napari cannot show {name}, which is complex: use the command line, Batch or Python.")
    arguments = layer_arguments(image, name) | more
    if not image.axes_recorded:
        # Letters that are only a guess are left for the user, or the method, to choose.
        del arguments["axis_labels"]
        if not image.calibration.spacing:
            del arguments["metadata"]
    data = image.data if image.data.nbytes > _LOADED_BYTES else materialize(image.data)
    shown = [data, *image.coarser] if image.coarser and not isinstance(data, np.ndarray) else data
    if image.labels and data.dtype.kind in "biu":
        return shown, {key: value for key, value in arguments.items() if key != "rgb"}, "labels"
    if not isinstance(data, np.ndarray) and (limits := _contrast(image)):
        arguments["contrast_limits"] = limits
    return shown, arguments, "image"


def _contrast(image: StoredImage) -> tuple[float, float] | None:
    """From the middle of the middle plane. napari would give a lazy float image the range 0 to 1."""
    data = (image.data, *image.coarser)[-1]
    middle = tuple(
        slice(max(0, (size - _CONTRAST_SIDE) // 2), (size + _CONTRAST_SIDE) // 2) if axis in "YXCS" else size // 2
        for axis, size in zip(image.axes, data.shape, strict=True)
    )
    values = read_part(data, middle)
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size and values.min() < values.max() else None


def write_ome_tiff(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return _write(Path(path), ".ome.tif", data, attributes)


def write_ome_zarr(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return _write(Path(path), ".ome.zarr", data, attributes)


def _write(path: Path, suffix: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    # napari's dialog has asked before replacing a file of this very name. It does not ask about folders.
    target = path if names_an_image(path) else path.with_name(path.name + suffix)
    write_image(target, _image_of(data, attributes), overwrite=target == path and path.is_file())
    return [str(target)]


def _image_of(data: Any, attributes: dict[str, Any]) -> StoredImage:
    labels = "rgb" not in attributes
    layer = Layer.create(data, attributes, "labels" if labels else "image")
    rgb, record = is_rgb(layer), record_of(layer)
    image = source_of([layer], recorded_axes(layer) or guessed_axes(layer.ndim + rgb, rgb=rgb)).image
    recipe = image.recipe if record and record.finished else None
    stored = stored_image(image.data, image.axes, image.calibration.spacing, optics=image.optics, labels=labels)
    return replace(stored, recipe=recipe, warnings=record.warnings if record else ())
