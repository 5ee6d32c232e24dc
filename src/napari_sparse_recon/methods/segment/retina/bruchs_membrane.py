"""This module finds Bruch's membrane, which shows apart from the pigment epithelium only where that is lifted."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage
from scipy.optimize import isotonic_regression

from .fitting import SEARCH, edge_gains, resampled, smoothness
from .surfaces import SurfaceCosts, best_rows, min_marginals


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


def bruchs_membrane(image: np.ndarray, rpe: np.ndarray, step: float) -> np.ndarray:
    """Return the row of Bruch's membrane, which lies on the epithelium, or under it where that is lifted.

    It is traced along the floor of the epithelium, so climbing a druse costs more than passing beneath, and any edge
    near the floor draws the line to it. `step` is the size of a row of the fine grid.
    """
    least = SEARCH.min_lift * SEARCH.rows[1]
    guide = _floor_under(rpe, least * step)
    lift = ((guide - rpe) / step)[:, None]
    offsets = np.arange(np.floor(-lift.max()) - 2, 2 * least)
    under = offsets + lift
    edges = edge_gains(resampled(image, guide, step * offsets), np.array([-SEARCH.detachment_cost]))[:, 0]
    gains = np.maximum(edges, 0) * (np.minimum(under, lift) > least)
    cost = np.where(under < 0, -under, SEARCH.detachment_cost * np.minimum(under, 1) - gains)
    level, stiff = np.zeros((len(rpe) - 1, 1)), np.array([2 * SEARCH.bends[-1] * smoothness(rpe)])
    marginals = min_marginals(SurfaceCosts(cost[:, None], np.zeros((len(rpe), 0, 0)), level, stiff), 0)
    height = offsets[0] + best_rows(marginals)[:, 0] + lift[:, 0]
    is_lifted = ndimage.binary_propagation(height > least, mask=height > 1)
    return rpe + np.float32(step) * height * is_lifted
