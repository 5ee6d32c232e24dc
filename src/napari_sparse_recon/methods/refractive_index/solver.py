"""The solver takes a stack's contrast to its volume, first on a coarse lateral grid and then on a fine one.

It minimises

    ½‖Hx − y‖²_W + Σ local·(λ·φ(Dx) + μ·x)   over x ≥ 0

The optics miss a cone of frequencies about the z axis, so only the prior φ, the bound and the cost μ of mass say where
a cell ends above and below. Those are broad features, which take many iterations, and a coarse grid finds them cheaply.
The factor `local` comes from the stage before. It holds the medium flat and empty, and eases off within the specimen,
which so keeps its mass and its detail.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...numerics.admm import LowerBound
from ...numerics.arrays import Array, beside, filled, to_numpy
from ...numerics.binning import box_mean
from ...numerics.derivatives import Derivatives
from ...numerics.devices import CPU, Device
from ...numerics.fourier import fast_length
from ...numerics.reductions import extremes, median
from ...numerics.transforms import resample
from ..phase.preprocessing import ContrastPlanes
from ..priors import RegularizedIterate, Regularizer
from .fidelity import VolumeFidelity, VolumeOptics
from .settings import IndexSettings
from .transfer import slice_transfer


@dataclass(frozen=True)
class VolumeRegularization:
    """Sets the weights. The values are empirical unless they say otherwise."""

    weight_over_noise: float = 3
    """The weight λ is this many times the gradient that noise alone gives a derivative. Higher flattens the medium
    more, and loses more of the mass of faint cells."""
    mass_cost_over_noise: float = 0.15
    """The cost μ is this many times the gradient that noise alone gives a voxel. Higher shortens the tails above
    and below a cell, and erases faint structure."""
    specimen_index: float = 0.005
    """At this excess index both are halved. Cytoplasm has about 0.03. Lower keeps fainter structure, and noise with
    it."""
    first_stage_share: float = 0.3
    """Before the specimen is known, both have this share of their size in the medium. Higher may lose a faint cell for
    good, and lower takes noise for one."""
    typical_slope_per_micron: float = 0.004
    """The index of a cell changes by about this much. It sets ADMM's penalty, and the corners of the other priors."""
    bound_penalty_per_square_micron: float = 1.2
    """The bound's penalty is this multiple of that on a slope. It changes the speed and not the minimum."""


VOLUME_REGULARIZATION = VolumeRegularization()


@dataclass(frozen=True)
class VolumeStages:
    """Sets the grids, and the iterations on each. All values are empirical.

    Larger grids and more iterations come closer to the minimum, and take longer.
    """

    margin_microns: float = 2.5
    """The specimen goes on so far beyond each side of the frame. A cell that is cut needs room for the rest of it."""
    max_margin_px: int = 48
    """That margin has at most so many pixels."""
    margin_slices: int = 2
    """The specimen goes on for at least so many slices beyond each end of the stack."""
    coarse_share: float = 0.45
    """The coarse grid has this share of the fine one's samples along each side."""
    coarse_iterations: tuple[int, ...] = (12, 12)
    """The stages on the coarse grid take so many iterations."""
    renewal_iterations: tuple[int, int] = (2, 4)
    """What was not measured is predicted anew after so many iterations, on the coarse grid and on the fine one."""
    sign_share: float = 0.2
    """The trials of the sign have this share of the fine grid's samples along each side."""
    sign_iterations: int = 6
    """Each of those trials takes so many iterations."""


STAGES = VolumeStages()
_SHORTEST_SIDE = 16


@dataclass(frozen=True, eq=False)
class VolumeModel:
    """Holds the optics, with the grid and the units that follow from them. It suits a frame of any size."""

    optics: VolumeOptics
    density: float
    """The fine grid has this many samples per pixel of the camera."""
    index_unit: float
    """This is the excess index of a slice whose phase equals the camera's noise."""
    depth_px: float
    """A slice is so many pixels thick."""

    @classmethod
    def of(cls, optics: VolumeOptics, detail: float, settings: IndexSettings) -> "VolumeModel":
        """Return the model of a stack that shows `detail` up to this frequency. Its grid holds at least the pupil."""
        band = float(np.clip(detail, optics.microscope.pupil, optics.microscope.pupil + optics.microscope.source))
        index_unit = math.sqrt(optics.white) * settings.wavelength / (2 * np.pi * settings.depth_step)
        return cls(optics, min(1.0, 2 * band), index_unit, settings.depth_step / settings.pixel_size)

    def typical_derivative(self, settings: IndexSettings) -> float:
        """Return the size of a cell's derivatives of x, per pixel. Each further degree is taken over a µm."""
        return (
            VOLUME_REGULARIZATION.typical_slope_per_micron * settings.pixel_size ** _degree(settings) / self.index_unit
        )

    def noise_gradient(self, planes: int, derivatives: Derivatives | None = None) -> float:
        """Return the deviation of HᵀW·noise, the gradient for a voxel or, given `derivatives`, for one of those."""
        optics, step = self.optics, self.density / 128
        radii = step * (np.arange(64) + 0.5)
        transfer = slice_transfer(optics.microscope, radii, np.arange(planes), np.array([planes // 2]), optics.z_step)
        power = (transfer**2).sum((1, 2)) * optics.weights(radii)
        if derivatives:
            power /= np.maximum(derivatives.spectrum([np.zeros(1), np.zeros(1), radii]).ravel(), 1e-12)
        return math.sqrt(power @ (2 * np.pi * radii * step))

    def automatic_weight(self, planes: int, settings: IndexSettings) -> float:
        """Return the weight that keeps noise from roughening the medium."""
        weight = VOLUME_REGULARIZATION.weight_over_noise * self.noise_gradient(
            planes, settings.derivatives((self.depth_px, 1, 1))
        )
        return weight / self.typical_derivative(settings) if settings.method == "tikhonov" else weight


def _degree(settings: IndexSettings) -> int:
    return settings.degree if settings.method == "hdtv" else 1


def padded_shape(shape: tuple[int, ...], pixel_size: float) -> tuple[int, ...]:
    """Return the shape of a stack with its margins."""
    margin = min(math.ceil(STAGES.margin_microns / pixel_size), STAGES.max_margin_px)
    return tuple(
        fast_length(size + 2 * more) for size, more in zip(shape, (STAGES.margin_slices, margin, margin), strict=True)
    )


@dataclass(frozen=True, eq=False)
class VolumeIterate:
    """Holds an iterate with the data term of its grid."""

    solved: RegularizedIterate
    fidelity: VolumeFidelity
    is_last_stage: bool


class VolumeSolver:
    """Solves one stack or tile."""

    def __init__(
        self, planes: ContrastPlanes, model: VolumeModel, settings: IndexSettings, device: Device = CPU
    ) -> None:
        self._model, self._settings, self._device = model, settings, device
        count = len(planes.z) + len(planes.left_out)
        shape = (count, *planes.light.shape)
        self._shape = padded_shape(shape, settings.pixel_size)
        margins = [((wide - size) // 2, (wide - size + 1) // 2) for size, wide in zip(shape, self._shape, strict=True)]
        self._frame = tuple(slice(before, before + size) for (before, _), size in zip(margins, shape, strict=True))
        self._planes = margins[0][0] + np.delete(np.arange(count), planes.left_out)
        self._measured = np.pad(np.ones(shape[1:], bool) if planes.field is None else planes.field, margins[1:])
        is_blank = not planes.contrast.any()  # it has no noise to hold down
        self._mass_cost = 0 if is_blank else VOLUME_REGULARIZATION.mass_cost_over_noise * model.noise_gradient(count)

        data = np.pad(planes.contrast - planes.contrast.mean(0), [(0, 0), *margins[1:]], "edge")
        fine = resample(device.put(data), self._grid(1), periodic=True)
        self._data = filled((self._shape[0], *fine.shape[1:]), 0, fine)
        self._data[beside(self._planes, fine)] = fine * np.float32(model.optics.white**-0.5)

    def iterates(self) -> Iterator[VolumeIterate]:
        """Yield the iterates of every stage. The last has no end."""
        coarse = self._fidelity(STAGES.coarse_share, STAGES.renewal_iterations[0])
        x = None
        for iterations in STAGES.coarse_iterations:
            for solved in islice(self._stage(coarse, x, self._settings), iterations):
                yield VolumeIterate(solved, coarse, is_last_stage=False)
            x = solved.x
        fine, grid = self._fidelity(1, STAGES.renewal_iterations[1]), self._grid(1)
        fine.data = fine.completed(resample(coarse.predict(x), grid, periodic=True))
        for solved in self._stage(fine, resample(x, grid, periodic=True), self._settings):
            yield VolumeIterate(solved, fine, is_last_stage=True)

    def fits_better_flipped(self) -> bool:
        """Return whether a specimen that is denser than its medium fits better with z reversed."""
        fidelity, objectives = self._fidelity(STAGES.sign_share, STAGES.renewal_iterations[0]), []
        settings = self._settings.model_copy(update={"nonnegative": True, "strength": 1.0})
        for data in (fidelity.data, -fidelity.data):
            fidelity.data = data
            *_, last = islice(self._stage(fidelity, None, settings), STAGES.sign_iterations)
            objectives.append(last.objective())
        return objectives[1] < objectives[0]

    def change(self, iterate: VolumeIterate) -> float:
        """Return the relative change, which counts for less in a field so empty that only noise is left to change."""
        highest = extremes(iterate.solved.x)[1] * self._model.index_unit
        return iterate.solved.change * min(1.0, abs(highest) / VOLUME_REGULARIZATION.specimen_index)

    def excess_index(self, iterate: VolumeIterate) -> np.ndarray:
        """Return the index above the medium's, on the camera's grid."""
        volume = self._on_camera(self._above_medium(iterate.solved.x)[0] * np.float32(self._model.index_unit))
        return volume.clip(0) if self._settings.nonnegative else volume

    def predicted(self, iterate: VolumeIterate) -> np.ndarray:
        """Return the contrast that the model predicts in each plane, without what all share."""
        return self._on_camera(iterate.fidelity.predict(iterate.solved.x) * np.float32(self._model.optics.white**0.5))

    def coarse_residual(self, iterate: VolumeIterate) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual and the data over the camera's noise, within the frame but on the iterate's own grid."""
        both = (iterate.fidelity.residual(iterate.solved.x), iterate.fidelity.data)
        shares = np.divide(both[0].shape, self._shape)
        frame = tuple(
            slice(math.ceil(side.start * share), math.ceil(side.stop * share))
            for side, share in zip(self._frame, shares, strict=True)
        )
        return to_numpy(both[0][frame]), to_numpy(both[1][frame])

    def _on_camera(self, volume: Array) -> np.ndarray:
        depths, rows, columns = self._frame
        return to_numpy(resample(volume[depths], self._shape[1:], periodic=True)[:, rows, columns])

    def _above_medium(self, x: Array) -> Array:
        """Return x from the level of the medium, which without the bound is taken to fill most of the volume."""
        return x if self._settings.nonnegative else x - median(x[:, ::2, ::2, ::2])

    def _grid(self, share: float) -> tuple[int, ...]:
        """Return the lateral shape that has this `share` of the fine grid's samples."""
        wanted = (max(_SHORTEST_SIDE, round(share * self._model.density * size)) for size in self._shape[1:])
        return tuple(min(size, fast_length(least)) for size, least in zip(self._shape[1:], wanted, strict=True))

    def _fidelity(self, share: float, renewal: int) -> VolumeFidelity:
        grid = self._grid(share)
        nearest = (np.arange(size) * whole // size for size, whole in zip(grid, self._shape[1:], strict=True))
        measured = self._device.put(self._measured[np.ix_(*nearest)].astype(np.float32))
        data, density = resample(self._data, grid, periodic=True), tuple(np.divide(grid, self._shape[1:]).tolist())
        return VolumeFidelity(self._model.optics, data, self._planes, measured, density, renewal)

    def _stage(
        self, fidelity: VolumeFidelity, x: Array | None, settings: IndexSettings
    ) -> Iterator[RegularizedIterate]:
        """Return the iterates from x, with the weights that it calls for, or from nothing with even ones."""
        model, shape, rules = self._model, (1, *fidelity.fourier.shape), VOLUME_REGULARIZATION
        if x is None:
            x, local = filled(shape, 0, fidelity.data), filled(shape[1:], rules.first_stage_share, fidelity.data)
        else:
            above = self._above_medium(x)[0]
            local = 1 / (1 + abs(box_mean(above, 3, "wrap")) * np.float32(model.index_unit / rules.specimen_index))
        fidelity.start(x, local[None] * np.float32(self._mass_cost * settings.nonnegative))
        spacing = (model.depth_px, *np.divide(self._shape[1:], shape[2:]).tolist())
        regularizer = Regularizer(
            settings, settings.derivatives(spacing), model.typical_derivative(settings), lambda: local, spacing[-1]
        )
        penalty = rules.bound_penalty_per_square_micron * settings.pixel_size**2
        penalty = (
            penalty ** _degree(settings) * regularizer.penalty / (1 if settings.method == "tikhonov" else spacing[-1])
        )
        return regularizer.minimize(fidelity, x, LowerBound(0.0, penalty, x) if settings.nonnegative else None)
