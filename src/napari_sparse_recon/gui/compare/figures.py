"""This module measures the figures in the table. They are gathered on the GUI thread and computed off it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.draw import polygon2mask

from ...methods.flow.components import parse_components
from ...methods.flow.settings import FlowSettings
from ...metrics import flow, reference
from ...metrics.regions import Regions, find_regions, grain, region_figures
from ...numerics.parallel import checkpoint
from ..layers.lineage import function_of, sources_of
from ..layers.raster import Raster, RasterGrid, common_grid, displayed_axes
from ..layers.record import record_of
from ..layers.world import to_index, to_world, world_matrix
from .entry import CompareEntry

Figures = dict[str, float]


def measurement(viewer: Any, entries: Sequence[CompareEntry], truth: Any, shapes: Any) -> Callable[[], list[Figures]]:
    """Return a function that measures `entries`: against the layer `truth`, and in the regions of `shapes`, if
    given.
    """
    rasters = [Raster.of(viewer, entry.measured) for entry in entries]
    target = None if truth is None else Raster.of(viewer, truth)
    displayed, outlines = displayed_axes(viewer), _outlines(viewer, shapes)
    residuals = [entry.residuals[entry.channel] if entry.residuals else None for entry in entries]
    # A denoiser that ran earlier has left its input less its result.
    inputs = [_denoised_input(viewer, entry) for entry in entries]
    recipe = next((entry.recipe for entry in entries if entry.recipe), {})
    axes = next((record.axes for entry in entries if (record := record_of(entry.measured))), "")
    eight_bit = truth is not None and truth.dtype == np.uint8

    def measure() -> list[Figures]:
        grid = common_grid(rasters if target is None else [target, *rasters], displayed)
        expected = None if target is None else target.on(grid)
        if recipe.get("function") == "denoise_flow":
            settings = FlowSettings.parse(recipe["settings"])
            rows = [_flow_figures(raster.on(grid), expected, axes, settings) for raster in rasters]
        elif expected is not None:
            peak = 255.0 if eight_bit else float(np.nanmax(expected) - np.nanmin(expected))
            is_phase = recipe.get("function") == "retrieve_phase"
            rows = [_reference_figures(expected, raster.on(grid), peak, is_phase) for raster in rasters]
        else:
            rows = [{} for _ in rasters]
        if recipe.get("function") != "denoise_flow" and (target is None or outlines):
            plane = grid.slice_at(rasters[0].point, displayed)
            images = [raster.on(plane).squeeze() for raster in rasters]
            regions = _regions(images, outlines, plane, displayed)
            rows = [
                row | region_figures(image, regions) | {"Grain": grain(image, regions.background)}
                for row, image in zip(rows, images, strict=True)
            ]
        left = [
            residual if given is None else given.on(grid) - raster.on(grid)
            for residual, given, raster in zip(residuals, inputs, rasters, strict=True)
        ]
        fits = _fit_figures(left, is_speckle=recipe.get("function") in ("despeckle", "super_resolve"))
        return [fit | row for row, fit in zip(rows, fits, strict=True)]

    return measure


def _reference_figures(expected: np.ndarray, values: np.ndarray, peak: float, is_phase: bool) -> Figures:
    checkpoint()
    figures = {
        "PSNR (dB)": reference.psnr(expected, values, peak),
        "SSIM": reference.ssim(expected, values, peak),
        "Ref. SNR (dB)": reference.snr(expected, values),
    }
    return figures | ({"Regressed SNR (dB)": reference.regressed_snr(expected, values)} if is_phase else {})


def _denoised_input(viewer: Any, entry: CompareEntry) -> Raster | None:
    is_denoised = not entry.residuals and function_of(entry.measured) in ("despeckle", "denoise_flow")
    sources = sources_of(viewer.layers, entry.measured) if is_denoised else []
    return Raster.of(viewer, sources[0]) if len(sources) == 1 else None


def _fit_figures(residuals: Sequence[np.ndarray | None], *, is_speckle: bool) -> list[Figures]:
    known = {place: each for place, each in enumerate(residuals) if each is not None and not np.isnan(each).all()}
    misfits = reference.misfits(list(known.values()), is_speckle=is_speckle) if known else []
    return [
        {
            "Misfit": misfits[list(known).index(place)],
            "Residual RMS": float(np.sqrt(np.nanmean(np.square(known[place]), dtype=np.float64))),
            "Residual whiteness": reference.whiteness(known[place]),
        }
        if place in known
        else {}
        for place in range(len(residuals))
    ]


def _flow_figures(values: np.ndarray, expected: np.ndarray | None, axes: str, settings: FlowSettings) -> Figures:
    checkpoint()
    axes = axes[-values.ndim :]
    space = [axes.index(axis) for axis in "ZYX" if axis in axes]
    order = [axes.index("C"), *(d for d in range(values.ndim) if d not in space and axes[d] != "C"), *space]
    field = parse_components(settings.components, values.shape[order[0]]).to_array_order(values.transpose(order))
    # Outside a mask the result is exactly zero, and a wall is no divergence.
    moving = np.where((field != 0).any(0), field, np.nan)
    frames = np.moveaxis(moving.reshape(len(field), -1, *field.shape[-len(space) :]), 1, 0)
    divergences = [flow.rms_divergence(frame, settings.steps(len(space))) for frame in frames if len(frame) > 1]
    figures = {"RMS divergence": float(np.sqrt(np.mean(np.square(divergences))))} if divergences else {}
    if expected is not None:
        inside = np.where((expected != 0).any(order[0], keepdims=True), expected, np.nan)
        figures["Vector error"] = flow.vector_error(values.transpose(order), inside.transpose(order))
    return figures


def _outlines(viewer: Any, shapes: Any) -> list[np.ndarray]:
    """Return the vertices, in viewer coordinates, of each shape that encloses an area."""
    if shapes is None:
        return []
    matrix, outlines = world_matrix(viewer, shapes), []
    for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True):
        if kind == "ellipse":
            angle = np.linspace(0, 2 * np.pi, 64)[:, None]
            sides = vertices[1] - vertices[0], vertices[3] - vertices[0]
            vertices = vertices.mean(0) + (np.cos(angle) * sides[0] + np.sin(angle) * sides[1]) / 2
        if kind not in ("line", "path"):
            points = np.tile(viewer.dims.point, (len(vertices), 1))
            points[:, -shapes.ndim :] = to_world(matrix, vertices)
            outlines.append(points)
    return outlines


def _regions(
    images: Sequence[np.ndarray], outlines: Sequence[np.ndarray], plane: RasterGrid, displayed: Sequence[int]
) -> Regions:
    """Return the regions to measure in.

    The darkest drawn shape is the background and the others are the signal. What is not drawn is found.
    """
    mean = np.mean(images, 0)
    found, axes = find_regions(mean), sorted(displayed)
    masks = [polygon2mask(mean.shape, to_index(plane.matrix, outline)[:, axes]) for outline in outlines]
    masks = sorted(filter(np.any, masks), key=lambda mask: ndimage.mean(np.nan_to_num(mean), mask))
    if len(masks) < 2:
        return Regions(masks[0], found.background, found.edges) if masks else found
    return Regions(np.logical_or.reduce(masks[1:]), masks[0], found.edges)
