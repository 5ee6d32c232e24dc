"""This module defines a Labels layer with all that it takes to measure it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...engine.tables import Measurement, NamedArray, measurement_of
from ...methods.segment.table import Measuring
from ..layers.source import Source, channel_name, full_data
from .scans import RetinaScans


@dataclass(frozen=True, eq=False)
class MeasuredLabels:
    """This is a Labels layer, with all that it takes to measure it."""

    layer: Any
    source: Source
    labels: NamedArray
    measuring: Measuring
    channel: int | None = None
    """This is the source's channel that was segmented."""
    scans: RetinaScans | None = None

    def is_in(self, viewer: Any) -> bool:
        return self.layer in viewer.layers and self.source.layer in viewer.layers

    def point(self, viewer: Any) -> dict[str, int]:
        return self.source.point(viewer) if self.is_in(viewer) else {}

    def measurement(self, others: Sequence[Any]) -> Measurement:
        """Return the measurement against the source, and those of the `others` that have its shape."""
        whole = NamedArray(self.source.image.data, self.source.image.axes)
        images = {"": whole}
        if self.channel is not None:
            images = whole.channels("", self.labels.axes)
            images = {"": images.pop(list(images)[self.channel])} | images
        for other in others:
            if full_data(other).shape == whole.data.shape:
                name = channel_name(other)
                images[other.name if name in images else name] = NamedArray(full_data(other), whole.axes)
        return measurement_of(self.labels, images, self.measuring)
