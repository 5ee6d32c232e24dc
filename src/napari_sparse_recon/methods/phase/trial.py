"""A short refinement of one small part of the stack, to learn what the full one would gain.

It also settles what the linear model cannot. A steep specimen bends coherent light into many directions, and so looks
like a weak one under a wider condenser; only full propagation tells the two apart.
"""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...numerics.diagonal_tv import steepness
from ...numerics.transforms import Basis
from .fitting import Fit, spread_over
from .optics import Rings
from .problem import Model, Spectra
from .propagation import Propagation
from .refinement import Reduced, refine, specimen_of
from .screening import busiest
from .thin_rings import ThinRings
from .tuning import local_weights, tv_weight

_MOST_PLANES, _WINDOW = 7, 64
_ROUND, _MOST_ROUNDS = 4, 5
"""Iterations in a round."""
PAYS = 1.0
"""Refinement is worth its time if it lowers the misfit by this much, which leaves about a third of it."""
_PROGRESS = 0.1
"""A round that lowers the misfit by less is the last."""
_NEARLY_ALL = 0.75
_HIGHEST = 0.45
"""Cycles per sample, up to which the misfit is measured."""


@dataclass(frozen=True)
class Misfits:
    """The logarithm of what is left unexplained over the camera's noise, averaged over the informative bands."""

    linear: float
    refined: float

    @property
    def least(self) -> float:
        return min(self.linear, self.refined)

    @property
    def refinement_pays(self) -> bool:
        """Where little is left, it is enough to remove nearly all of that."""
        return self.linear - self.refined > min(PAYS, max(_NEARLY_ALL * self.linear, 3 * _PROGRESS))


class Trial:
    def __init__(self, spectra: Spectra) -> None:
        self._reduced, self._planes = Reduced(spectra), spread_over(spectra.planes.z, _MOST_PLANES)
        self._evidence, self._fine = spectra.evidence.of_planes(self._planes), spectra.rings
        images, density = self._reduced.images, self._reduced.rings.density
        self._window = busiest(images.values[self._planes].var(0) * images.measured, _WINDOW)
        self._images = images.part(self._planes, self._window)
        self._basis = Basis(self._images.light.shape, periodic=False)
        self._bands = ThinRings(Rings(self._basis, density), _HIGHEST * min(density))
        # The window's edges say little about either model.
        self._taper = np.outer(*(np.minimum(2 * np.hanning(size + 2)[1:-1], 1) for size in self._basis.shape))
        self._taper = (self._taper * self._images.measured).astype(np.float32)

    def run(self, fit: Fit, hopeless: float = math.inf) -> Misfits:
        """A fit whose linear misfit is above `hopeless` is not refined."""
        rings, spectra, model = self._reduced.rings, self._reduced.spectra[self._planes], Model.of(self._evidence, fit)
        basis, part = rings.basis, (slice(None), *self._window)
        pilot = model.pilot(rings.combine(model.term.filters, spectra), rings)
        linear = self._misfit(basis.inverse(model.residuals(pilot, spectra, rings))[part])
        if not _PROGRESS < linear <= hopeless:
            return Misfits(linear, linear)
        specimen = specimen_of(basis.inverse(pilot), basis.inverse(model.absorption(pilot, spectra, rings)))

        slope = max(float(steepness(specimen[0], basis.periodic).mean()), 1e-9)
        weight = tv_weight(model.term, model.powers, self._fine, slope * min(rings.density), adaptive=True)
        weights = np.float32(max(weight, 1e-20)) * local_weights(specimen[0], slope, basis.periodic)[self._window]
        optics = Propagation(self._images, model.defocus, fit.microscope)
        iterates, misfits = refine(optics, model.powers, weights, specimen[part], (_ROUND,) * _MOST_ROUNDS), [math.inf]
        for refined, _, _ in islice(iterates, _ROUND - 1, None, _ROUND):
            misfits.append(self._misfit(optics.residuals(refined)[(slice(None), *optics.frame)]))
            if misfits[-1] > misfits[-2] - _PROGRESS or misfits[-1] < _PROGRESS:
                break
        return Misfits(linear, min(misfits))

    def _misfit(self, residuals: np.ndarray) -> float:
        changing = (residuals - residuals.mean(0)) * self._taper
        white = self._evidence.white * math.prod(self._images.density) * max(float(np.mean(self._taper**2)), 1e-6)
        excess = np.maximum(self._bands.band_powers(self._basis.forward(changing)) / white, 1)
        return float(np.average(np.log(excess), weights=np.sqrt(self._bands.band_counts)))
