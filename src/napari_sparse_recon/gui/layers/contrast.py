"""This module provides contrast that follows a result while it forms."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .raster import to_index, world_matrix
from .record import is_rgb, member_of

_SAMPLES = 50_000
_SLIDER_MARGIN = 0.25
"""This is a share of the values' range: how far past them the contrast slider reaches."""
_TOP, _TOP_OF_CHANNEL = 99.9, 99.99
"""These are percentiles. Channels add up, and where several are near their top the composite is white."""


def values_on_screen(viewer: Any, layer: Any, framed: Sequence[int]) -> np.ndarray:
    """Return a sample of a layer's known values. Along the `framed` dimensions, only where the sliders are."""
    here = _slider_indices(viewer, layer)
    frame = layer.data[
        tuple(here[dimension] if dimension in framed else slice(None) for dimension in range(layer.ndim))
    ]
    ndim = layer.ndim - len(framed)
    stride = max(1, round((frame.size / _SAMPLES) ** (1 / max(ndim, 1))))
    # The plane on screen is in the sample, because it may be the only one in focus.
    starts = (here[dimension] % stride for dimension in range(layer.ndim) if dimension not in framed)
    values = np.asarray(frame[tuple(slice(start, None, stride) for start in starts)])
    known = np.isfinite(values)
    return values[known.all(-1) if values.ndim > ndim else known]


def limits_for(viewer: Any, layer: Any, ndim: int = 2) -> tuple[float, float] | None:
    """Return the contrast that a result would get, for the plane or the volume on screen. None if it is flat."""
    if layer.multiscale:
        return None
    values = values_on_screen(viewer, layer, range(layer.ndim - ndim))
    low, high = map(float, np.percentile(values.astype(float), (100 - _TOP, _TOP))) if values.size else (0.0, 0.0)
    return (low, high) if high > low else None


class FittedContrast:
    """This class fits a layer's contrast until the user sets their own.

    If the layer has a slider for channels, each has its own contrast.
    """

    def __init__(
        self, viewer: Any, layer: Any, framed: Sequence[int], channels: int | None, *, is_signed: bool
    ) -> None:
        self._viewer, self._layer, self._framed, self._is_signed = viewer, layer, framed, is_signed
        self._fitted = tuple(layer.contrast_limits)
        self._dimension, self._channel = channels, 0
        self._set_by_user: dict[int, tuple[Any, Any]] = {}
        if channels is not None:
            self._channel = _slider_indices(viewer, layer)[channels]
            layer.events.set_data.connect(lambda _: self._follow_slider())  # the layer keeps this object alive

    def fit(self) -> None:
        if not self._is_as_fitted() or not (values := values_on_screen(self._viewer, self._layer, self._framed)).size:
            return
        shows_channel = self._dimension is not None or self._layer.blending == "additive" or member_of(self._layer)
        top = _TOP_OF_CHANNEL if shows_channel else _TOP
        least, low, high, most = map(float, np.percentile(values, (0, 100 - _TOP, top, 100)))
        if most > least:
            low, high = (low, high) if high > low else (least, most)
            if self._is_signed:
                high, most = max(-low, high), max(-least, most)
                low, least = -high, -most
            margin = _SLIDER_MARGIN * (most - least)
            self._layer.contrast_limits_range = (least - margin, most + margin)
            self._layer.contrast_limits = (low, high)
            self._fitted = tuple(self._layer.contrast_limits)

    def _is_as_fitted(self) -> bool:
        return self._channel not in self._set_by_user and np.allclose(self._layer.contrast_limits, self._fitted, atol=0)

    def _follow_slider(self) -> None:
        layer = self._layer
        if layer not in self._viewer.layers:
            return
        if (channel := _slider_indices(self._viewer, layer)[self._dimension or 0]) == self._channel:
            return
        if not self._is_as_fitted():
            self._set_by_user[self._channel] = layer.contrast_limits_range, layer.contrast_limits
        self._channel, self._fitted = channel, tuple(layer.contrast_limits)
        if channel in self._set_by_user:
            layer.contrast_limits_range, layer.contrast_limits = self._set_by_user[channel]
        self.fit()


def mend_thumbnail(viewer: Any, layer: Any) -> None:
    """Draw the thumbnail of a float RGB layer.

    napari takes a float RGB image to run from 0 to 1 in its thumbnail, so one in grey levels comes out white.
    """
    if not is_rgb(layer) or layer.dtype.kind != "f":
        return

    def redraw(_event: Any = None) -> None:
        plane = layer.data[tuple(_slider_indices(viewer, layer)[: layer.ndim - 2])]
        step, (low, high) = math.ceil(max(plane.shape[:2]) / len(layer.thumbnail)), layer.contrast_limits
        colours = np.clip((np.nan_to_num(np.asarray(plane[::step, ::step, :3])) - low) / (high - low), 0, 1)
        with layer.events.thumbnail.blocker(redraw):
            layer.thumbnail = np.dstack([colours, np.ones(colours.shape[:2])])

    layer.events.thumbnail.connect(redraw)
    redraw()


def _slider_indices(viewer: Any, layer: Any) -> list[int]:
    here = np.rint(to_index(world_matrix(viewer, layer), viewer.dims.point))
    return [int(np.clip(index, 0, size - 1)) for index, size in zip(here, layer.data.shape, strict=False)]
