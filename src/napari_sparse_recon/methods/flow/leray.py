"""The orthogonal projection onto fields without divergence, as central differences measure it."""

import itertools

import numpy as np
from scipy import fft

from ...numerics.conjugate_gradients import solve_linear
from ...numerics.transforms import Basis, workers_for
from .curvature import Curvature
from .lattice import Lattice


class Leray:
    """u − Dᵀ(DDᵀ)⁻¹Du, where D is the divergence at the points whose neighbours are all fluid.

    Nothing is asked of the points on a wall or an open edge, so flow may pass through them. On a periodic box this
    is the Fourier multiplier of Bostan, EPFL thesis 6974 (2016), equation 7.6, with sin ω in place of ω.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self._operator = lattice, Curvature(lattice, 0, 0)
        self._is_box = bool(lattice.view(lattice.own).all())

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """Project a packed field."""
        operator, lattice, count = self._operator, self.lattice, len(field)
        source = operator.div(field)
        if not source.any():
            return field
        if self._is_box:
            potential = lattice.pack(
                (self._solve_periodic if lattice.periodic else self._solve_open)(lattice.view(source))
            )
        else:
            potential = solve_linear(
                lambda p: operator.div(operator.div_adjoint(p, count)), source, tol=1e-5, max_iter=2000
            ).x
        return field - operator.div_adjoint(potential, count)

    def _solve_periodic(self, source: np.ndarray) -> np.ndarray:
        basis = Basis(source.shape[1:], periodic=True)
        slopes = self._operator.slopes[1:]
        symbol = sum((2 * s * np.sin(2 * np.pi * f)) ** 2 for s, f in zip(slopes, basis.frequencies(), strict=True))
        return basis.filter(source, np.divide(1, symbol, out=np.zeros_like(symbol), where=symbol > 1e-10))

    def _solve_open(self, source: np.ndarray) -> np.ndarray:
        """DDᵀ links every second point only, and on each such sublattice a sine transform makes it diagonal."""
        potential, slopes = np.zeros_like(source), self._operator.slopes
        axes = np.flatnonzero(slopes).tolist()
        for starts in itertools.product(*((1, 2) if slope else (0,) for slope in slopes)):
            points = tuple(slice(start, -1, 2) if start else slice(None) for start in starts)
            if (part := source[points]).size:
                angles = np.ix_(*(np.arange(1, n + 1) * np.pi / (2 * n + 2) for n in part.shape))
                symbol = sum((2 * slope * np.sin(angle)) ** 2 for slope, angle in zip(slopes, angles, strict=True))
                spectrum = fft.dstn(part, 1, axes=axes, workers=workers_for(part))
                potential[points] = fft.idstn(spectrum / symbol, 1, axes=axes, workers=workers_for(part))
        return potential
