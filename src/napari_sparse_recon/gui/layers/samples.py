"""This module turns samples into layers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from uuid import uuid4

from napari.layers import Layer

from ...core.calibration import CalibratedImage
from ...io.stored import StoredImage
from ...samples.sample import Sample
from .channels import channel_looks
from .record import KEY, SEPARATOR, ImageMembership, layer_arguments

LayerData = tuple[Any, dict[str, Any], str]


def sample_layers(sample: Sample) -> list[LayerData]:
    """Return an Image layer for each stain, which carries the settings and the array inputs that go with the sample."""
    image = sample.image
    if len(image.optics.wavelengths) < 2:
        return [(image.data, layer_arguments(image, sample.name, sample.options), "image")]
    layers, group = [], uuid4().hex
    for index, (name, colormap) in enumerate(channel_looks(StoredImage(**vars(image)))):
        channel = _channel(image, index)
        arguments = layer_arguments(channel, name + SEPARATOR + sample.name, sample.options)
        arguments["metadata"][KEY].member = ImageMembership(group, "C", index, sample.name, name)
        layers.append((channel.data, arguments | {"colormap": colormap, "blending": "additive"}, "image"))
    return layers


def add_layers(viewer: Any, layers: Sequence[LayerData]) -> list[Any]:
    return [viewer.add_layer(Layer.create(*entry) if isinstance(entry, tuple) else entry) for entry in layers]


def sample_command(make: Callable[[], Sample]) -> Callable[[], list[LayerData]]:
    """Return a function for the manifest's ``sample_data``."""
    return lambda: sample_layers(make())


def _channel(image: CalibratedImage, index: int) -> CalibratedImage:
    """Return one channel of a sample. A sample has its channels first."""
    geometry = {name: getattr(image, name)[1:] for name in ("axes", "scale", "units")}
    return replace(image, data=image.data[index], optics=image.optics.of_channel(index), **geometry)
