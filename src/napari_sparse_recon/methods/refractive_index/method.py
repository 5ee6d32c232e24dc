"""The refractive index in three dimensions is presented to the engine here.

A stack becomes contrast as it does for phase retrieval, and then goes through the package in this order:

    likelihood   the condenser and the noise are fitted, and spoilt planes are left out
    fidelity     the data term is built from the matrices of `transfer`
    solver       the volume is found, from coarse to fine
    checks       it is warned of
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core.axes import require_axes
from ...core.calibration import CalibratedImage, Calibration
from ...core.messages import Remark, note
from ...core.method import Frame, Layout, Method, Output, Plan, Step
from ...core.settings import rounded
from ...measuring.residual import check_alternation, check_residual
from ..phase.acquisition import condenser_na
from ..phase.camera import describe_camera, doubts_about_gamma, offset_of
from ..phase.checks import LIMITS, check_exposure
from ..phase.handover import Handover, checksum_of
from ..phase.method import PhaseRetrieval, describe_weight
from ..phase.optics import PhaseMicroscope
from ..phase.preprocessing import ContrastPlanes, normalise, without_gamma
from ..phase.problem import StackSpectra
from . import messages
from .checks import check_optics, check_volume
from .fidelity import VolumeOptics
from .likelihood import VolumeLikelihood, contradicted_planes, fit_condenser
from .settings import IndexSettings
from .solver import VolumeIterate, VolumeModel, VolumeSolver, padded_shape
from .transfer import RINGS

_PLANES = (8, 400)
"""A stack has between so many planes. The matrices grow with the square of their number."""
_CAMERA_COPIES, _GRID_COPIES, _MATRIX_COPIES = 7, 16, 12
"""The solver holds so many copies of the padded stack, of the fine grid besides the prior's, and of the matrices."""


@dataclass(frozen=True)
class VolumeDefaults:
    """Sets the contrast, the stopping rule and the tiles. All values are empirical."""

    min_intensity: float = 0.2
    """A pixel counts as at least this share of the light. Lower is truer in dark parts, and amplifies their noise."""
    tolerance: float = 0.02
    """The solver stops at this relative change. Lower takes longer, and ends nearer the minimum."""
    max_iterations: int = 200
    """It takes at most so many iterations."""
    halo_microns: float = 10
    """Tiles overlap by this much. With less than a cell's radius, they disagree on its height."""


DEFAULTS = VolumeDefaults()


@dataclass(frozen=True, eq=False)
class IndexState:
    """Holds what the typical frame decided for the whole series, besides the settings."""

    model: VolumeModel
    has_sound_optics: bool
    """If not, that is warned of, and explains whatever else is wrong."""
    typical: Handover[ContrastPlanes]


IndexPlan = Plan[IndexSettings, IndexState]


class IndexRetrieval(Method[IndexSettings, IndexState]):
    """Retrieves the refractive index of a specimen, above its medium's, from a finely stepped bright-field stack."""

    name = "retrieve_index"
    title = "Refractive index"
    settings = IndexSettings
    has_gpu_path = True
    array_inputs = PhaseRetrieval.array_inputs

    def calibrate(self, calibration: Calibration, made_by: Mapping[str, Any] | None = None) -> dict[str, Any]:
        known = PhaseRetrieval().calibrate(calibration)
        return {name: value for name, value in known.items() if name in IndexSettings.model_fields}

    def doubt_file(
        self, image: CalibratedImage, settings: IndexSettings, arrays: Collection[str]
    ) -> tuple[Remark, ...]:
        steps = np.diff(image.optics.z_positions)
        return (messages.UNEVEN_STEPS(),) if steps.size and np.ptp(steps) > settings.z_step / 2 else ()

    def layout(
        self, sizes: Mapping[str, int], settings: IndexSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("ZYX", "".join(sizes), "The refractive index, which takes a stack of planes,")
        if not _PLANES[0] <= sizes["Z"] <= _PLANES[1]:
            advice = "retrieve the phase instead" if sizes["Z"] < _PLANES[0] else "crop it, or take every second plane"
            raise ValueError(f"The stack must have {_PLANES[0]} to {_PLANES[1]} planes, not {sizes['Z']}: {advice}.")
        planes = PhaseRetrieval().layout(sizes, settings.of_planes(), arrays)
        names = ("data", *(name for name in ("residual", "data_weights") if getattr(settings, name)))
        outputs = dict.fromkeys(names, Output("ZYX", tuple(sizes[axis] for axis in "ZYX")))
        return replace(planes, outputs=outputs, is_local=True)

    def memory(self, shape: tuple[int, ...], settings: IndexSettings, plan: IndexPlan | None) -> int:
        padded = padded_shape(shape, settings.pixel_size)
        on_grid = (_GRID_COPIES + settings.copies(3)) * plan.state.model.density**2 if plan else 0
        return int(4 * (math.prod(padded) * (_CAMERA_COPIES + on_grid) + _MATRIX_COPIES * RINGS * padded[0] ** 2))

    def prepare(self, frame: Frame, settings: IndexSettings) -> IndexPlan:
        asked, checksum, frame = settings, checksum_of(frame), without_gamma(frame, settings.gamma)
        offset = offset_of(frame, settings.offset)
        settings = settings.filled(offset=offset.counts)
        whole, z_step = _contrast(frame, settings), settings.z_step
        spectra = _screened(whole, fitted := _with_condenser(whole, settings))
        settings = fitted if spectra is whole else _with_condenser(spectra, settings)
        evidence, microscope = spectra.evidence, PhaseMicroscope.of(settings.of_planes())

        likelihood = VolumeLikelihood.of(evidence, microscope, z_step)
        optics = VolumeOptics(microscope, z_step, evidence.white, likelihood.radii, likelihood.smooth_noise)
        model = VolumeModel.of(optics, evidence.finest_detail, settings)
        settings = settings.filled(
            weight=rounded(max(model.automatic_weight(len(frame.data), settings), 1e-20)),
            corner=settings.automatic_corner(rounded(model.typical_derivative(settings))),
            max_iter=DEFAULTS.max_iterations,
            tol=DEFAULTS.tolerance,
        )
        if settings.sign == "auto":
            is_flipped = evidence.count and VolumeSolver(spectra.planes, model, settings).fits_better_flipped()
            settings = settings.filled(sign="flip" if is_flipped else "keep")
        if settings.sign == "flip":
            model = replace(model, optics=replace(optics, z_step=-z_step))

        doubts = list(check_optics(spectra, likelihood, settings, is_fitted=asked.na_illumination is None))
        warnings = (*offset.warnings, *doubts, *doubts_about_gamma(settings.gamma, is_picture=settings.is_picture))
        halo = dict.fromkeys("YX", math.ceil(DEFAULTS.halo_microns / settings.pixel_size))
        state = IndexState(model, not doubts, Handover(checksum, spectra.planes))
        return Plan(settings, state, _describe(asked, settings, optics), halo=halo, warnings=warnings)

    def iterate(self, frame: Frame, plan: IndexPlan) -> Iterator[Step]:
        settings, model = plan.settings, plan.state.model
        planes = plan.state.typical.take(frame)
        planes = planes or _screened(_contrast(without_gamma(frame, settings.gamma), settings), settings).planes
        solver = VolumeSolver(planes, model, settings, frame.device)
        return (_VolumeImages(solver, each, planes, plan, frame.corner).step() for each in solver.iterates())


@dataclass(frozen=True, eq=False)
class _VolumeImages:
    """Builds the outputs and the warnings of one iterate, if someone asks for them."""

    solver: VolumeSolver
    iterate: VolumeIterate
    planes: ContrastPlanes
    plan: IndexPlan
    corner: tuple[int, ...]

    def step(self) -> Step:
        solved, notes = self.iterate.solved, self.planes.notes(self.corner)
        may_stop = self.iterate.is_last_stage and solved.settled
        return Step(
            self.solver.change(self.iterate),
            self._outputs,
            solved.objective,
            may_stop=may_stop,
            notes=notes,
            warnings=self._warnings,
        )

    @cached_property
    def _volume(self) -> np.ndarray:
        volume = self.solver.excess_index(self.iterate)
        return volume if self.planes.field is None else volume * self.planes.field

    @cached_property
    def _residual(self) -> np.ndarray:
        """Return the contrast less the predicted one and what all planes share, with NaN where there are no data."""
        planes = self.planes
        residual = planes.as_in_input(planes.contrast - planes.contrast.mean(0))
        residual -= self.solver.predicted(self.iterate)
        residual -= residual.mean((1, 2), keepdims=True)
        residual[list(planes.left_out)] = np.nan
        if planes.measured is not None:
            np.copyto(residual, np.nan, where=~planes.measured)
        return residual

    def _outputs(self) -> dict[str, np.ndarray]:
        built = {"data": self._volume}
        if self.plan.settings.residual:
            built["residual"] = np.nan_to_num(self._residual)
        if self.plan.settings.data_weights:
            built["data_weights"] = self.planes.data_weights()
        return built

    def _warnings(self) -> Iterable[Remark]:
        found = list(check_exposure(self.planes))
        if found or not self.iterate.is_last_stage or not self.plan.state.has_sound_optics:
            return found
        found = list(check_volume(self._volume, self.planes, self.plan.state.model.optics.microscope))
        return found or self._check_fit()

    def _check_fit(self) -> Iterator[Remark]:
        """Warn of a part of the stack that is not explained. The camera's grid is needed only to say where it is."""
        planes, noise = self.planes, np.float32(self.plan.state.model.optics.white**0.5)
        check = partial(check_residual, max_share=LIMITS.max_unexplained_share**0.5)
        yield from check_alternation(planes.contrast)
        if any(check(*self.solver.coarse_residual(self.iterate))):
            yield from check(self._residual / noise, planes.as_in_input(planes.contrast / noise), self.corner)


def _contrast(frame: Frame, settings: IndexSettings) -> StackSpectra:
    """Return the stack as the logarithm of its intensity, which stays linear in a thicker specimen (Rytov)."""
    planes = normalise(frame, settings.of_planes())
    np.log1p(planes.contrast.clip(DEFAULTS.min_intensity - 1, out=planes.contrast), out=planes.contrast)
    return StackSpectra(planes, settings.of_planes())


def _with_condenser(spectra: StackSpectra, asked: IndexSettings) -> IndexSettings:
    """Return the settings with the condenser's NA, which is half the objective's if no specimen shows it."""
    if asked.na_illumination is not None or not spectra.evidence.count:
        return asked.filled(na_illumination=rounded(asked.na / 2))
    fitted = fit_condenser(spectra.evidence, PhaseMicroscope.of(spectra.settings), asked.z_step)
    return asked.filled(na_illumination=min(rounded(condenser_na(fitted, spectra.settings)), asked.na))


def _screened(spectra: StackSpectra, settings: IndexSettings) -> StackSpectra:
    """Return the stack without the planes that the others contradict."""
    if not settings.skip_outliers:
        return spectra
    spoilt = contradicted_planes(spectra.evidence, PhaseMicroscope.of(settings.of_planes()), settings.z_step)
    return spectra.without(spoilt) if spoilt else spectra


def _describe(asked: IndexSettings, settings: IndexSettings, optics: VolumeOptics) -> tuple[str, ...]:
    """Return the notes that tell the user what was chosen."""
    notes: list[str] = [
        note("index above the medium's {index:g}", index=settings.sample_index),
        note("slices {step:.3g} µm apart in the specimen", step=settings.depth_step),
    ]
    if asked.na_illumination is None:
        notes.append(note("condenser NA {na:.2g}", na=settings.na_illumination))
    notes += describe_weight(optics.white, settings.weight)
    if asked.sign == "auto" and settings.sign == "flip":
        notes.append("the planes run against the light")
    return (*notes, *describe_camera(asked.of_planes(), settings.of_planes()))


METHODS = (IndexRetrieval(),)
