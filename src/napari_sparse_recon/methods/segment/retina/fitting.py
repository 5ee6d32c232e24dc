"""This module fits a stack of layers to a B-scan, by finding all the lines between them at once.

A line gains by the step in brightness across it. A layer costs by how far its pixels and its thickness are from what is
expected of it, and a line by how much it bends and by how far it lies from that of an adjacent scan.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .anatomy import LayerModel
from .columns import odd_columns, resample_along
from .normalisation import NORMALISATION
from .surfaces import SurfaceCosts, best_rows, lead_over_rivals, message_to_next_scan, min_marginals


@dataclass(frozen=True)
class LayerSearch:
    """This weighs the terms of the fit, beside edges that gain 0.1 to 0.8 in each column. All values are empirical.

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
    bends: tuple[float, float, float] = (0.05, 0.16, 0.3)
    """A step of one row costs this much along the surface and the outline, along the nerve fibres, and along the deeper
    lines. More bridges shadows, and cuts the corners of a fovea or a druse."""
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


def averaged(profiles: np.ndarray) -> np.ndarray:
    """Return the `profiles` averaged over a few columns."""
    return ndimage.gaussian_filter1d(profiles, SEARCH.sigma_columns, mode="nearest")


def smoothness(profile: np.ndarray) -> float:
    """Return a factor for smoothness, which is below 1 in a scan of few columns, lest its fovea be bridged."""
    return min(1, (len(profile) / NORMALISATION.columns) ** 0.5)


def bridged(profiles: np.ndarray) -> np.ndarray:
    """Return the `profiles` without the dips that are no wider than the shadow of a vessel."""
    vessel = odd_columns(SEARCH.vessel_of_width, profiles.shape[-1])
    return ndimage.grey_closing(profiles, (*(1,) * (profiles.ndim - 1), vessel), mode="nearest")


@dataclass(frozen=True, eq=False)
class ModelFit:
    """This holds the best lines under a model. Arrays are indexed by line and column."""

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
    """This says how finely a scan was resampled, and how its lines are expected to run. See `SurfaceCosts`."""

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
    gains = edge_gains(image, model.steps)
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


def edge_gains(image: np.ndarray, steps: np.ndarray) -> np.ndarray:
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


def resampled(image: np.ndarray, line: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the image at evenly spaced `offsets` from a `line`, blurred so that no row is passed over."""
    return resample_along(smooth(image, (float(offsets[1] - offsets[0]) / 2.5, 0.0)), line, offsets)
