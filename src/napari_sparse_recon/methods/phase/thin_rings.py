"""A sample of a spectrum, from which its statistics are taken."""

import numpy as np

from ...numerics.arrays import Array, beside, to_numpy
from ...numerics.clustering import merge_small
from .optics import RADII, Rings

_RINGS, _PER_RING, _FEWEST_PER_RING = 112, 48, 4
_WHOLE = 6
"""Within this many steps of the origin, every coefficient is taken."""
_BAND_WIDTH = 0.35
"""In natural logarithms of frequency: enough to hold the first whole fringe of a transfer function."""


class ThinRings:
    """Rings of a spectrum that are too thin for a transfer function to change across them, grouped in bands."""

    def __init__(self, rings: Rings, highest: float) -> None:
        down, across = (np.abs(line.ravel()) for line in (rings.down, rings.across))
        spacing = float(across[1])
        first, last = min(spacing, down[1]), max(highest, 4 * spacing, 4 * down[1])
        targets = np.linspace(np.sqrt(first), np.sqrt(last), _RINGS) ** 2
        # The axes are left out, except near the origin: they carry the frame's edges, and a camera's stripes.
        rows = np.arange(1, len(down))
        exact = np.sqrt(np.maximum(targets[:, None] ** 2 - down[rows] ** 2, 0))
        columns = np.clip(np.round(exact / spacing), 1, len(across) - 1).astype(int)
        error = np.abs(rings.radius[rows, columns] - targets[:, None])
        order = np.argsort(error, axis=1)[:, :_PER_RING]
        near = np.take_along_axis(error, order, 1) <= spacing / 2
        lowest = np.argwhere(rings.radius[:_WHOLE, :_WHOLE] <= _WHOLE * spacing)[1:] @ (len(across), 1)
        index = np.union1d(np.take_along_axis(rows * len(across) + columns, order, 1)[near], lowest)
        radius = rings.radius.ravel()[index]
        self.index, radius = index[np.argsort(radius, kind="stable")], np.sort(radius).astype(float)
        nearest = np.searchsorted((targets[1:] + targets[:-1]) / 2, radius)
        self.starts = merge_small(np.flatnonzero(np.diff(nearest, prepend=-1)), len(radius), _FEWEST_PER_RING)
        self.counts = np.diff(self.starts, append=len(radius))
        self.radius = np.sqrt(np.add.reduceat(radius**2, self.starts) / self.counts)
        octaves = np.floor(np.log(self.radius[-1] / self.radius) / _BAND_WIDTH)
        first_rings = merge_small(np.flatnonzero(np.diff(octaves, prepend=-1)), len(octaves), 2)
        self.bands = np.append(first_rings, len(octaves))
        self.band_counts = np.add.reduceat(self.counts, self.bands[:-1])

    def band_means(self, ring_values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(ring_values * self.counts, self.bands[:-1], -1) / self.band_counts

    def band_powers(self, spectra: Array) -> np.ndarray:
        """The mean square in each band, over all the planes."""
        power = np.mean(np.abs(self._sampled(spectra)) ** 2, 0, float)
        return np.add.reduceat(power, self.starts[self.bands[:-1]]) / self.band_counts

    def table(self, band_values: np.ndarray) -> np.ndarray:
        """A positive value for each band, as a table."""
        centres, logs = self.band_means(np.log(self.radius)), np.log(np.maximum(band_values, 1e-30))
        return np.exp(np.interp(np.log(np.maximum(RADII, 1e-12)), centres, logs))

    def covariances(self, spectra: Array) -> np.ndarray:
        """Between the planes, for each ring."""
        values = self._sampled(spectra)
        values = values.astype(np.result_type(values, float))
        return np.array([(ring @ ring.conj().T).real / ring.shape[1] for ring in np.split(values, self.starts[1:], 1)])

    def _sampled(self, spectra: Array) -> np.ndarray:
        return to_numpy(spectra.reshape(len(spectra), -1)[:, beside(self.index, spectra)])
