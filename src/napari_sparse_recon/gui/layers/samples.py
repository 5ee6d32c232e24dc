"""Samples as layers."""

from collections.abc import Callable, Sequence
from typing import Any

from napari.layers import Layer

from ...samples.sample import Sample
from .record import layer_arguments

LayerData = tuple[Any, dict[str, Any], str]


def sample_layers(sample: Sample) -> list[LayerData]:
    """The sample as one Image layer, which carries the settings and the array inputs that go with it."""
    return [(sample.image.data, layer_arguments(sample.image, sample.name, sample.options), "image")]


def add_layers(viewer: Any, layers: Sequence[LayerData]) -> list[Any]:
    return [viewer.add_layer(Layer.create(*entry) if isinstance(entry, tuple) else entry) for entry in layers]


def sample_command(make: Callable[[], Sample]) -> Callable[[], list[LayerData]]:
    """A function for the manifest's ``sample_data``."""
    return lambda: sample_layers(make())
