"""This module has the order statistics that NumPy lacks."""

import numpy as np


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the value below which half the weight lies. NaN has no weight, and without any the median is 0."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    totals = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(totals, totals[-1] / 2)]) if totals.size else 0.0
