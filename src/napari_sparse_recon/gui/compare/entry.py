"""This module defines one row of a comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.messages import Remark
from ..layers.record import record_of
from ..layers.siblings import images_among
from ..layers.source import common_name


@dataclass(eq=False)
class CompareEntry:
    """An entry is one row of a comparison: an image, with its layers and how it was made."""

    view: Sequence[Any]
    """These are the layers in its view, one for each channel. It may have none."""
    data: Sequence[Any]
    """These are the layers behind its figures, which for a flow field hold the components.

    There are none if it is of another kind than the rest, as a defocus stack is beside phase images.
    """
    recipe: Mapping[str, Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    """These are the method and strength, if the comparison ran it."""
    facts: dict[str, float] = field(default_factory=dict)
    """These are the time and iterations."""
    residuals: Sequence[np.ndarray] = ()
    """These are the residuals of each channel."""
    warnings: tuple[Remark, ...] = ()
    ready: bool = True
    title: str = ""
    channel: int = 0
    """This is the channel that is measured."""

    @property
    def shown(self) -> Any:
        return self.view[self.channel] if self.view else None

    @property
    def measured(self) -> Any:
        return self.data[self.channel] if self.data else None

    @property
    def name(self) -> str:
        return self.title or common_name(self.view or self.data)


def entries_of(layers: Sequence[Any]) -> list[CompareEntry]:
    """Return an entry for each image, if they are several with the same number of channels, and otherwise one for each
    layer.
    """
    images = images_among(layers)
    if len(images) < 2 or len(set(map(len, images))) > 1:
        images = [[layer] for layer in layers]
    records = [record_of(image[0]) for image in images]
    return [
        CompareEntry(image, image, record.recipe, warnings=record.warnings) if record else CompareEntry(image, image)
        for image, record in zip(images, records, strict=True)
    ]
