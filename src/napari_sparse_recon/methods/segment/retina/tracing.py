"""This module traces all the lines of an upright B-scan at once, as the surfaces that fit the anatomy best.

A line gains by the step in brightness across it. A layer costs by how far its pixels and its thickness are from what is
expected of it. `fit_model` minimises that sum, in three dimensions if there are adjacent scans. It is used first on a
coarse grid to find the retina and its size, and then for all the layers, on a fine grid that follows the epithelium.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage
from scipy.optimize import isotonic_regression

from ....numerics.binning import binned
from ....numerics.smoothing import smooth
from .anatomy import ELM, ILM, IPL, LAYERS, RNFL, RPE, ZONE, LayerModel, layered_model, outline_model, usual_brightness
from .columns import mean_between, odd_columns, resample_along, unbinned
from .normalisation import NORMALISATION
from .surfaces import SurfaceCosts, best_rows, lead_over_rivals, message_to_next_scan, min_marginals


@dataclass(frozen=True)
class LayerSearch:
    """Weighs the terms of the fit, beside edges that gain 0.1 to 0.8 in each column. All values are empirical.

    A length is a share of the retina's thickness, unless its name says otherwise.
    """

    tolerance: float = 0.08
    """A pixel may differ from its layer's brightness by this much at no cost."""
    max_misfit: float = 0.3
    """A larger difference costs no more, so that a lesion or a shadow cannot pull a line far."""
    brightness_weight: float = 12
    """More keeps lines from strong edges between the wrong layers, and trusts the usual brightnesses more."""
    thickness_weight: float = 0.03
    """It multiplies the squared deviations of a thickness. More steadies faint lines, and flattens true changes."""
    thickness_floor: float = 0.02
    """It is added to a thickness before the logarithm is taken, so that a layer may vanish."""
    bends: tuple[float, float] = (0.16, 0.3)
    """A step of one row costs this much along the surface and the nerve fibres, and along the deeper lines. More
    bridges shadows, and cuts corners."""
    tie: float = 0.04
    """A difference of one row between like scans costs this much. More steadies noisy scans, and blurs the map."""
    rival_distance: float = 0.07
    """Another course of a line is a rival if it lies further away than this."""
    rows: tuple[int, int] = (32, 80)
    """The coarse grid and the fine one have this many rows to the retina's thickness."""
    coarse_columns: int = 90
    """The coarse grid has about this many columns."""
    edge_sigma_rows: float = 1.1
    """Edges are found after this blur. Less places them more exactly, and follows the speckle more."""
    sigma_columns: float = 2.5
    """The outline, and whatever is measured in each column, is averaged over this σ."""
    min_gain: float = 0.3
    """Where the signal fades further, making up for it would only raise noise."""
    vessel_of_width: float = 0.05
    """The shadow of a vessel takes at most this share of the scan's width."""
    pit_of_width: float = 0.35
    """A foveal pit takes at most this share of the scan's width."""
    pit_depth: float = 0.4
    """In its middle, the retina above the ellipsoid zone is thinner by this share than at its rim."""
    detachment_cost: float = 0.15
    """Bruch's membrane pays this in each column where it leaves the epithelium. Less finds lower and wider drusen, and
    takes the eye's own curves for them."""
    min_lift: float = 0.05
    """A lifted stretch must somewhere be this high, about 15 µm. Less takes the epithelium's wavering for drusen."""
    sweeps: tuple[int, int] = (8, 4)
    """Messages are passed this many times on each grid."""


SEARCH = LayerSearch()
_MIN_THICKNESS_ROWS = 8.0


def averaged(profiles: np.ndarray) -> np.ndarray:
    """Return the `profiles` averaged over a few columns."""
    return ndimage.gaussian_filter1d(profiles, SEARCH.sigma_columns, mode="nearest")


def bridged(profiles: np.ndarray) -> np.ndarray:
    """Return the `profiles` without the dips that are no wider than the shadow of a vessel."""
    vessel = odd_columns(SEARCH.vessel_of_width, profiles.shape[-1])
    return ndimage.grey_closing(profiles, (*(1,) * (profiles.ndim - 1), vessel), mode="nearest")


@dataclass(frozen=True, eq=False)
class ModelFit:
    """Holds the best lines under a model. Arrays are indexed by line and column."""

    lines: np.ndarray
    edges: np.ndarray
    """This is what a line gains: the step in brightness across it, up to what is expected."""
    misfit: np.ndarray
    """This is what each layer costs, from the vitreous to the choroid."""

    lead: Callable[[], np.ndarray]
    """It finds how much more each line's best rival costs."""

    @property
    def merit(self) -> np.ndarray:
        """Return what the edges of each column gain, less what its layers cost. A healthy retina has about 1."""
        return self.edges.sum(0) - self.misfit.sum(0)


@dataclass(frozen=True, eq=False)
class SearchGrid:
    """Says how finely a scan was resampled, and how its lines are expected to run. See `SurfaceCosts`."""

    rows: int
    """It has this many rows to the retina's thickness."""
    slope: np.ndarray
    bend: np.ndarray
    sweeps: int


def fit_model(image: np.ndarray, model: LayerModel, grid: SearchGrid, adjacent: Sequence[np.ndarray] = ()) -> ModelFit:
    """Return the lines under which an `image` fits the `model` best. Those of the `adjacent` scans draw them near."""
    costs, gains, running = _costs(image, model, grid)
    for other in adjacent:
        marginals = min_marginals(_costs(other, model, grid)[0], grid.sweeps)
        costs = replace(costs, cost=costs.cost + message_to_next_scan(marginals, SEARCH.tie * _likeness(image, other)))
    lines = np.maximum.accumulate(best_rows(min_marginals(costs, grid.sweeps)), -1)

    def at(table: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table, np.minimum(places, table.shape[-1] - 1)[..., None], -1)[..., 0]

    whole = np.rint(lines).astype(int)
    ends = np.pad(whole, ((0, 0), (1, 1)), constant_values=(0, len(image)))
    misfit = at(running, ends[:, 1:]) - at(running, ends[:, :-1])
    misfit[:, 1:-1] += np.minimum(at(costs.gap, np.diff(whole)), 1)
    rivals = SEARCH.rival_distance * grid.rows, odd_columns(SEARCH.vessel_of_width, len(lines))
    return ModelFit(lines.T, at(gains, whole).T, misfit.T, lambda: lead_over_rivals(costs, lines, *rivals).T)


def _costs(image: np.ndarray, model: LayerModel, grid: SearchGrid) -> tuple[SurfaceCosts, np.ndarray, np.ndarray]:
    """Return the sum that the lines minimise, with the gains and the running misfits that went into it."""
    gains = _edge_gains(image, model.steps)
    running = _running_misfit(image, model) * np.float32(SEARCH.brightness_weight / grid.rows)
    # A layer costs its running misfit at its lower line, less that at its upper one.
    cost, gap = running[:, :-1] - running[:, 1:] - gains, _thickness_costs(model, grid.rows, image.shape[1])
    return SurfaceCosts(cost, gap, grid.slope, grid.bend), gains, running


def _likeness(image: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return for each column how alike two scans are: 1 if they differ no more than nearby columns of one do."""
    soft = smooth(image, SEARCH.sigma_columns)
    # The largest difference counts, since a foveal pit or a druse differs from the next scan in only a few rows.
    usual = max(float(np.median(np.abs(soft - np.roll(soft, round(2 * SEARCH.sigma_columns), 1)).max(0))), 1e-6)
    return (usual / np.maximum(averaged(np.abs(soft - smooth(other, SEARCH.sigma_columns)).max(0)), usual)) ** 4


def _edge_gains(image: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return for each column, line and row what the line gains there. A larger step than expected gains little more."""
    # The gradient is scaled so that a sharp step gives its height. The central difference adds 0.6 to the σ.
    height = np.float32(np.sqrt(2 * np.pi) * np.hypot(SEARCH.edge_sigma_rows, 0.6))
    rise = np.ascontiguousarray(np.gradient(smooth(image, (SEARCH.edge_sigma_rows, 1.0)), axis=0).T) * height
    expected = steps.astype(np.float32)[:, None]
    return np.abs(expected) * np.tanh(rise[:, None] / expected)


def _running_misfit(image: np.ndarray, model: LayerModel) -> np.ndarray:
    """Return for each column, layer and row how badly the pixels down to the middle of that row suit the layer."""
    level = np.ascontiguousarray(smooth(image, (SEARCH.edge_sigma_rows / 2, 1.0)).T)[:, None]
    darkest, brightest = (limit.astype(np.float32)[:, None] for limit in (model.darkest, model.brightest))
    misfit = np.clip(np.maximum(darkest - level, level - brightest), 0, SEARCH.max_misfit)
    return np.cumsum(misfit, -1) - misfit / 2


def _thickness_costs(model: LayerModel, rows: int, columns: int) -> np.ndarray:
    """Return for each column and layer the cost of each number of rows, which is infinite beyond five deviations."""
    possible, usual = (
        np.log(thickness + SEARCH.thickness_floor, dtype=np.float32)
        for thickness in (np.arange(2 * rows) / rows, model.thickness[..., None])
    )
    deviations = (possible - usual) / model.spread.astype(np.float32)[:, None]
    costs = np.where(deviations < 5, np.float32(SEARCH.thickness_weight) * deviations**2, np.float32(np.inf))
    return np.broadcast_to(costs, (columns, *costs.shape[1:]))


def _resampled(image: np.ndarray, line: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the image at evenly spaced `offsets` from a `line`, blurred so that no row is passed over."""
    return resample_along(smooth(image, (float(offsets[1] - offsets[0]) / 2.5, 0.0)), line, offsets)


@dataclass(frozen=True, eq=False)
class Outline:
    """Says where the retina lies in a scan, before its layers are known."""

    lines: np.ndarray
    """These are the rows of the `OUTLINE` in each column."""
    merit: float
    """This is the median of `ModelFit.merit`."""

    @property
    def thickness(self) -> float:
        return max(_MIN_THICKNESS_ROWS, float(np.median(self.lines[-1] - self.lines[0])))


def find_outline(image: np.ndarray) -> Outline:
    """Find the retina in a scan. Its size is first taken from all the bright tissue."""
    (depth, width), rows, model = image.shape, SEARCH.rows[0], outline_model(SEARCH.tolerance)
    binning = max(1, round(width / SEARCH.coarse_columns))
    coarse = binned(image, (1, binning))
    soft = smooth(coarse, (max(1, depth / 200), 1.0))
    # The signal fades towards the ends of many scans.
    gain = np.maximum(ndimage.gaussian_filter1d(soft.max(0), 2, mode="nearest"), SEARCH.min_gain)
    thickness = max(_MIN_THICKNESS_ROWS, float(np.median((soft / gain > model.darkest[1]).sum(0))))
    tilt, bend = _tilt(image, thickness / rows), np.full(len(model.steps), SEARCH.bends[0])
    for _ in range(2):
        step = max(thickness / rows, 1.0)
        small = _resampled(coarse / gain, np.zeros(len(gain)), np.arange(0, depth, step))
        slope = np.diff(binned(np.cumsum(tilt), (binning,)))[:, None] / step * np.ones(len(bend))
        fit = fit_model(small, model, SearchGrid(round(thickness / step), slope, bend, SEARCH.sweeps[0]))
        outline = Outline(unbinned(step * fit.lines, binning, width), float(np.median(fit.merit)))
        thickness = outline.thickness
    return outline


def _tilt(image: np.ndarray, sigma: float) -> np.ndarray:
    """Return by how many rows the layers descend in each column, from the structure tensor after a blur in depth."""
    down, across = np.gradient(smooth(image, (max(sigma, 1.0), 1.0)))
    mixed, steepness = (
        ndimage.gaussian_filter1d((down * slope).sum(0), 2 * SEARCH.sigma_columns * _smoothness(image[0]))
        for slope in (across, down)
    )
    return -mixed / np.maximum(steepness, 1e-6)


@dataclass(frozen=True, eq=False)
class Tracing:
    """Holds the lines of one scan, with what there is to judge them by."""

    fit: ModelFit
    """Its lines are the `EDGES`, in rows of the scan."""
    brightness: np.ndarray
    """This is the mean of each layer in each column, from the vitreous to the choroid, with any fading made up for."""
    under_surface: np.ndarray
    """This is the brightness of the darkest band just under the surface, in each column."""
    pit: np.ndarray
    merit: float
    """This says how like a retina the scan is: its median merit before anything was learnt from it."""
    bruchs_membrane: np.ndarray


def trace_layers(image: np.ndarray, adjacent: Sequence[np.ndarray] = ()) -> Tracing:
    """Trace a scan, together with any `adjacent` ones that were laid over it.

    The brightness of its layers is learnt from a first fit, for a second.
    """
    outline, rows = find_outline(image), SEARCH.rows[1]
    thickness, step = outline.thickness, outline.thickness / rows
    ilm, _, zone, rpe = ndimage.gaussian_filter1d(
        outline.lines, SEARCH.sigma_columns * _smoothness(image[0]), mode="nearest"
    )
    offsets = np.arange(np.clip((ilm - zone).min(), -4 * thickness, -thickness) - thickness / 4, 0.6 * thickness, step)
    flattened, origin = [_resampled(each, zone, offsets) for each in (image, *adjacent)], zone + offsets[0]
    ilm, zone, rpe = ((line - origin) / step for line in (ilm, zone, rpe))
    flat, *others = (each / _fading(each, zone, rpe) for each in flattened)

    inner, usual = np.maximum(zone - ilm, 1), usual_brightness()
    rim = ndimage.grey_closing(inner, odd_columns(SEARCH.pit_of_width, len(inner)))
    pit = np.clip((1 - inner / rim) / SEARCH.pit_depth, 0, 1) ** 1.5
    model = layered_model(usual, pit, SEARCH.tolerance)
    bend = np.where(np.arange(len(model.steps)) <= RNFL, *SEARCH.bends) * _smoothness(inner)
    grid = SearchGrid(rows, _expected_slopes(model, inner, rows), bend, SEARCH.sweeps[1])

    first = fit_model(flat, model, grid)
    learnt = np.median(_layer_means(flat, first.lines, rows), 1)
    learnt[1 + ILM] = usual[1 + ILM]  # thin nerve fibres are blurred, and seem darker than they are
    fit = fit_model(flat, layered_model(learnt, pit, SEARCH.tolerance), grid, others)
    lines = origin + step * ndimage.gaussian_filter1d(fit.lines, 1.0, mode="nearest")
    return Tracing(
        replace(fit, lines=lines),
        _layer_means(flat, fit.lines, rows),
        _darkest_under_surface(flat, fit.lines, rows),
        pit,
        (outline.merit + float(np.median(first.merit))) / 2,
        _bruchs_membrane(image, lines[RPE], step),
    )


def _smoothness(profile: np.ndarray) -> float:
    """Return a factor for smoothness, which is below 1 in a scan of few columns, lest its fovea be bridged."""
    return min(1, (len(profile) / NORMALISATION.columns) ** 0.5)


def _expected_slopes(model: LayerModel, inner: np.ndarray, rows: int) -> np.ndarray:
    """Return the steps of the lines in a flattened scan that has `inner` rows above its ellipsoid zone.

    The first line follows the surface, the deeper ones less and less, and those from the limiting membrane on are level.
    """
    depths = np.cumsum(np.pad(model.thickness, ((0, 0), (1, 0))), 1)
    above_membrane = inner[:, None] - rows * LAYERS[ELM].thickness
    return -np.diff(above_membrane * np.maximum(1 - depths / depths[:, [ELM]], 0), axis=0)


def _darkest_under_surface(image: np.ndarray, lines: np.ndarray, rows: int) -> np.ndarray:
    """Return the darkest of four bands in the top fifth of the retina, unless they come near the inner nuclear layer."""
    tops = lines[ILM] + rows / 20 * np.arange(4)[:, None]
    bands = averaged(mean_between(image, tops, tops + rows / 20))
    return bands.min(0, where=tops < np.maximum(lines[IPL] - rows / 10, tops[1]), initial=np.inf)


def _fading(image: np.ndarray, zone: np.ndarray, rpe: np.ndarray) -> np.ndarray:
    """Return the outer bands' brightness over what is usual. A shadow is left out, as it spares the inner layers."""
    bands = LAYERS[ZONE:]
    usual = np.average([band.brightness for band in bands], weights=[band.thickness for band in bands])
    found = bridged(averaged(mean_between(image, zone, rpe)))
    return np.maximum(found, SEARCH.min_gain) / np.float32(usual)


def _layer_means(image: np.ndarray, lines: np.ndarray, rows: int) -> np.ndarray:
    """Return the brightness of each layer in each column. The vitreous and the choroid are read near the retina."""
    tops, bottoms = [lines[ILM] - rows / 8, *lines], [lines[ILM] - 2, *lines[1:], lines[RPE] + rows / 8]
    return mean_between(image, np.array(tops), np.array(bottoms))


def _floor_under(rpe: np.ndarray, least: float) -> np.ndarray:
    """Return the curve that the epithelium rests on, from which it is lifted where it lies `least` rows above it.

    A lift must show against the epithelium's convex hull, which alone would cut through a dome, and against a quartic
    under it, which alone would miss a deep bowl. It is bridged with the curvature of the rest.
    """
    columns, curve = np.arange(len(rpe)), rpe
    hull = rpe[0] + np.cumsum(np.append(0, isotonic_regression(np.diff(rpe), increasing=False).x))
    for _ in range(10):
        curve = Polynomial.fit(columns, np.maximum(rpe, curve), 4)(columns)
    lift = np.minimum(hull, curve) - rpe
    rests = ~ndimage.binary_propagation(lift > least, mask=lift > 0)
    # The lifted columns keep a little weight, so that the curve cannot run wild beneath them.
    curve = Polynomial.fit(columns, rpe + np.maximum(lift, 0), 4, w=np.where(rests, 1, 0.1))(columns)
    return np.maximum(curve + np.interp(columns, columns[rests], (rpe - curve)[rests]), rpe)


def _bruchs_membrane(image: np.ndarray, rpe: np.ndarray, step: float) -> np.ndarray:
    """Return the row of Bruch's membrane, which lies on the epithelium, or under it where that is lifted.

    It is traced along the floor of the epithelium, so climbing a druse costs more than passing beneath, and any edge
    near the floor draws the line to it. `step` is the size of a row of the fine grid.
    """
    least = SEARCH.min_lift * SEARCH.rows[1]
    guide = _floor_under(rpe, least * step)
    lift = ((guide - rpe) / step)[:, None]
    offsets = np.arange(np.floor(-lift.max()) - 2, 2 * least)
    under = offsets + lift
    edges = _edge_gains(_resampled(image, guide, step * offsets), np.array([-SEARCH.detachment_cost]))[:, 0]
    gains = np.maximum(edges, 0) * (np.minimum(under, lift) > least)
    cost = np.where(under < 0, -under, SEARCH.detachment_cost * np.minimum(under, 1) - gains)
    level, stiff = np.zeros((len(rpe) - 1, 1)), np.array([2 * SEARCH.bends[1] * _smoothness(rpe)])
    marginals = min_marginals(SurfaceCosts(cost[:, None], np.zeros((len(rpe), 0, 0)), level, stiff), 0)
    height = offsets[0] + best_rows(marginals)[:, 0] + lift[:, 0]
    is_lifted = ndimage.binary_propagation(height > least, mask=height > 1)
    return rpe + np.float32(step) * height * is_lifted
