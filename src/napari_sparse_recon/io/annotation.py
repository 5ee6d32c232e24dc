"""What we write into an OME-TIFF or OME-Zarr beside the standard metadata, as versioned JSON."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from pydantic import BaseModel, PositiveInt, ValidationError

from ..core.axes import check_axes
from ..core.calibration import Optics
from .arrangement import Arrangement
from .stored import StoredImage, stored_image

KEY, VERSION = "napari-sparse-recon", 1


class _Entry(BaseModel):
    name: str
    axes: str
    shape: tuple[PositiveInt, ...]
    spacing: dict[str, float]
    labels: bool


class _Annotation(BaseModel):
    version: int
    images: list[_Entry]
    """The result and then its extras, in the order in which the file holds them."""
    optics: Optics
    recipe: dict[str, Any] | None
    run: dict[str, Any]
    warnings: tuple[str, ...] = ()


def annotation_of(image: StoredImage) -> dict[str, Any]:
    entries = [
        {
            "name": name,
            "axes": part.axes,
            "shape": [int(size) for size in part.data.shape],
            "spacing": dict(part.calibration.spacing),
            "labels": part.labels,
        }
        for name, part in parts_of(image).items()
    ]
    return {
        "version": VERSION,
        "images": entries,
        "optics": asdict(image.optics),
        "recipe": image.recipe,
        "run": dict(image.run),
        "warnings": list(image.warnings),
    }


def parts_of(image: StoredImage) -> dict[str, StoredImage]:
    return {"data": image, **image.extras}


def apply_annotation(annotation: Any, count: int, read: Callable[[int], StoredImage]) -> StoredImage:
    """The image that we wrote, from the `count` that ``read(index)`` finds by the standard metadata alone."""
    first = read(0)
    if isinstance(annotation, dict) and isinstance(annotation.get("version"), int) and annotation["version"] > VERSION:
        return replace(first, notes=("a newer napari-sparse-recon wrote it; update to get its recipe and extras",))
    try:
        known = _Annotation.model_validate(annotation)
        arrangements = [Arrangement(check_axes(entry.axes, entry.shape), entry.shape) for entry in known.images[:count]]
    except (ValidationError, ValueError):
        arrangements = []
    if not arrangements or not arrangements[0].describes(first.data.shape):
        return replace(first, notes=("it was changed after we wrote it, so its recipe no longer applies",))
    parts = {}
    for index, (entry, arrangement) in enumerate(zip(known.images, arrangements, strict=False)):
        plain = read(index) if index else first
        if arrangement.describes(plain.data.shape):
            # The standard metadata wins, because that is where other programs put a correction.
            standard = {a: step for a, step in plain.calibration.spacing.items() if arrangement.five_axes.get(a) == a}
            data, spacing = arrangement.restore(plain.data), entry.spacing | standard
            parts[entry.name] = stored_image(data, arrangement.axes, spacing, optics=known.optics, labels=entry.labels)
    main = parts.pop(known.images[0].name)
    return replace(
        main,
        extras=parts,
        recipe=known.recipe,
        run=known.run,
        warnings=known.warnings,
        files=first.files,
        channels=first.channels,
    )
