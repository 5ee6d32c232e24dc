"""This module finds which layers together are one image: its channels, or the planes that it was split into."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import dask.array
import numpy as np
from napari.layers import Image

from .record import is_rgb, member_of
from .recovery import recover, recover_channels


def images_among(layers: Iterable[Any]) -> list[list[Any]]:
    """Return every layer in one group, in the order of the groups' first layers. Most groups have a single layer."""
    layers = list(layers)
    for layer in layers:
        recover(layer)
    groups = _marked(layers)
    # One file can have been opened twice, so the array that they were cut from is the better sign.
    for origin in (_parent_array, lambda layer: layer.source.path):
        grouped = {id(layer) for group in groups for layer in group}
        found = defaultdict(list)
        for layer in layers:
            if id(layer) not in grouped and _may_be_channel(layer) and (key := origin(layer)):
                found[key, _geometry(layer)].append(layer)
        for group in filter(_is_composite, found.values()):
            recover_channels(group)
            groups.append(group)
    group_of = {id(layer): group for group in groups for layer in group}
    in_order = (group_of.get(id(layer), [layer]) for layer in layers)
    return list({id(group[0]): group for group in in_order}.values())


def siblings_of(viewer: Any, layer: Any) -> list[Any]:
    """Return the layers of the image that a layer belongs to, itself included."""
    return next((group for group in images_among(viewer.layers) if layer in group), [layer])


def _marked(layers: list[Any]) -> list[list[Any]]:
    found: dict[Hashable, dict[int, Any]] = defaultdict(dict)
    for layer in layers:
        if member := member_of(layer):
            # A duplicate of a channel stands alone, and so does one that was cropped or moved.
            found[member.group, _geometry(layer)].setdefault(member.index, layer)
    return [[group[index] for index in sorted(group)] for group in found.values()]


def _may_be_channel(layer: Any) -> bool:
    return isinstance(layer, Image) and not is_rgb(layer) and layer.blending != "multiplicative"


def _is_composite(layers: list[Any]) -> bool:
    """Return whether layers are a composite as napari makes one: all but the lowest are added to what is below."""
    return len(layers) > 1 and sum(layer.blending != "additive" for layer in layers) <= 1


def _geometry(layer: Any) -> Hashable:
    return tuple(layer.data.shape), tuple(layer.scale), tuple(layer.translate)


def _parent_array(layer: Any) -> Hashable:
    data = layer.data[0] if layer.multiscale else layer.data
    if isinstance(data, dask.array.Array):
        return frozenset(data.dask.dependencies.get(data.name, ()))
    return id(data.base) if isinstance(data, np.ndarray) and data.base is not None else None
