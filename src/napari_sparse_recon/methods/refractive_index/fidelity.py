"""The data term of a volume, on a lateral grid that may be coarser than the camera's."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from ...numerics.admm import DataFidelity, FourierInverse
from ...numerics.arrays import Array, affine, beside, namespace, to_numpy
from ...numerics.fourier import Fourier
from ...numerics.parallel import checkpoint
from ...numerics.reductions import dot
from ..phase.optics import PhaseMicroscope
from .transfer import FrequencyRings, slice_transfer


@dataclass(frozen=True, eq=False)
class VolumeOptics:
    """Holds the optics of a stack, and how far its data are trusted at each lateral frequency."""

    microscope: PhaseMicroscope
    z_step: float
    """This is negative if the planes run against the light."""
    white: float
    """This is the variance of the camera's noise, in contrast."""
    radii: np.ndarray
    noise: np.ndarray
    """This is the variance, at each of the `radii`, of all that the model does not explain."""

    def weights(self, radii: np.ndarray) -> np.ndarray:
        """Return the weight of the data at these frequencies. It is 1 where only the camera's noise is left."""
        return self.white / np.interp(radii, self.radii, self.noise)


class VolumeFidelity(DataFidelity):
    """Is ½‖Hx − y‖²_W + Σ cost·x, where x is the phase of each slice and y the contrast, both over the camera's noise.

    H is the `slice_transfer`, and W weighs each frequency by its noise. Beyond the frame and under a mask nothing was
    measured, so there y follows Hx, which lets light cross the edges.
    """

    def __init__(
        self,
        optics: VolumeOptics,
        data: Array,
        planes: np.ndarray,
        measured: Array,
        density: tuple[float, ...],
        renewal: int,
    ) -> None:
        """Take `data` with a plane for each slice, of which only the `planes` count, and only where `measured` is 1.

        The grid has `density` samples per pixel of the camera. What was not measured is renewed at every so many
        iterations.
        """
        self.fourier, self.data, self._measured, self._renewal = Fourier(tuple(data.shape)), data, measured, renewal
        _, down, across = self.fourier.frequencies()
        self._rings = FrequencyRings(np.hypot(down[:, None] * density[0], across * density[1]), optics.microscope)
        radii, depth = self._rings.radii, len(data)
        transfer = np.zeros((len(radii), depth, depth), np.float32)
        transfer[:, planes] = slice_transfer(optics.microscope, radii, planes, np.arange(depth), optics.z_step)
        # The priors are diagonal in the Fourier domain along z too, so the matrices go there.
        transfer = fft.fft(fft.ifft(transfer, axis=2), axis=1)
        weights = optics.weights(radii).astype(np.float32)
        adjoint = np.ascontiguousarray(transfer.conj().swapaxes(1, 2)) * weights[:, None, None]
        self._normal = adjoint @ transfer
        self._transfer, self._adjoint, self._weights = (beside(each, data) for each in (transfer, adjoint, weights))
        self._count = 0

    def start(self, x: Array, cost: Array) -> None:
        """Begin at the iterate x, with this `cost` for each unit of it in each voxel."""
        self._cost, self._cost_spectrum, self._spectrum = cost, self.fourier.forward(cost), self.fourier.forward(x)
        self._back_project()
        self.rhs_spectrum = self._data_rhs

    def inverse(self, added: Array) -> FourierInverse:
        """Invert HᵀWH plus the largest that is `added` on each ring, which makes that one matrix for the whole ring.

        The excess goes into the surrogate as ½‖x − xₒ‖², about the last iterate xₒ, so the minimum stays where it was.
        """
        largest = to_numpy(self._rings.maxima(added))
        largest = np.maximum(largest, 1e-4 * largest.max())  # nothing else may hold the mean
        self._excess = self._rings.spread(beside(largest, added)) - added
        self.rhs_spectrum = affine(self._spectrum, self._excess, self._data_rhs)
        inverses = np.empty_like(self._normal)
        for ring, diagonal in enumerate(largest.T):
            checkpoint()
            inverses[ring] = linalg.inv(self._normal[ring] + np.diag(diagonal), check_finite=False)
        return _RingInverse(self._rings, beside(inverses, added))

    def curvature(self) -> Array:
        return self._rings.spread(beside(np.einsum("rkk->kr", self._normal).real, self.data)) + self._excess

    def apply(self, x: Array) -> Array:
        spectrum = self.fourier.forward(x)
        normal = self._rings.multiply(self._adjoint, self._rings.multiply(self._transfer, spectrum))
        return self.fourier.inverse(affine(spectrum, self._excess, normal))

    def update(self, spectrum: Array, spare: Array) -> None:
        self._count += 1
        if self._count % self._renewal == 0:
            self.data = self.completed(self._predicted(spectrum))
            self._back_project()
        self._spectrum[...] = spectrum
        self.rhs_spectrum = affine(spectrum, self._excess, self._data_rhs)

    def value(self, x: Array) -> float:
        residual = self.residual(x)[None]
        weighted = self.fourier.inverse(self.fourier.forward(residual) * self._rings.spread(self._weights[None]))
        return dot(residual, weighted) / 2 + dot(self._cost, x)

    def predict(self, x: Array) -> Array:
        """Return Hx."""
        return self._predicted(self.fourier.forward(x))

    def residual(self, x: Array) -> Array:
        """Return y − Hx without the mean of each plane, and 0 where nothing was measured."""
        residual = self.data - self.predict(x)
        return (residual - self._means(residual)) * self._measured

    def completed(self, predicted: Array) -> Array:
        """Return the data, with what is `predicted` where nothing was measured. A plane's mean is the lamp's affair."""
        predicted += self._means(self.data - predicted)
        return namespace(predicted).where(self._measured > 0, self.data, predicted)

    def _means(self, planes: Array) -> Array:
        totals = planes.reshape(len(planes), -1) @ self._measured.reshape(-1)
        return (totals / self._measured.sum().clip(1, None))[:, None, None]

    def _predicted(self, spectrum: Array) -> Array:
        return self.fourier.inverse(self._rings.multiply(self._transfer, spectrum))[0]

    def _back_project(self) -> None:
        """Set the data's part of the right-hand side, HᵀWy − cost."""
        self._data_rhs = self._rings.multiply(self._adjoint, self.fourier.forward(self.data[None]))
        self._data_rhs -= self._cost_spectrum


class _RingInverse(FourierInverse):
    """Is the inverse of an operator that has a matrix along z for each ring."""

    def __init__(self, rings: FrequencyRings, inverses: Array) -> None:
        self._rings, self._inverses = rings, inverses

    def solve(self, spectrum: Array, other: Array) -> Array:
        spectrum += other
        return self._rings.multiply(self._inverses, spectrum)
