"""MRI reconstructs complex images from part of a Cartesian k-space.

For each coil it minimises ½‖MFx − y‖², plus a prior on the derivatives of x, from the zero-filled image. F is the
Fourier transform, M the sampling mask, and y holds the samples.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from ...core.axes import require_axes, usual_axes
from ...core.checks import check_noise_level
from ...core.messages import note
from ...core.method import ArrayInput, FoundAxes, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation, rounded
from ...numerics.arrays import Array, beside, copy_of, namespace, to_numpy
from ...numerics.derivatives import Derivatives
from ...numerics.fidelities import DiagonalFidelity
from ...numerics.fourier import Fourier, join_parts, split_parts
from ...numerics.holes import fill_holes
from ..priors import Regularizer
from . import kspace, messages
from .cross_validation import cross_validated_weight
from .kspace import radial_lines, variable_density
from .settings import FourierSettings
from .spikes import SPIKES, ScreenedKSpace, Screening, TrialImages
from .weights import resolve, typical_derivative

PARTS = "R"
"""Real and imaginary parts are stacked along this axis."""
_MOST_AT_ONCE = 2**26
"""A k-space with more samples in all its coils goes coil by coil, so that it fits in memory."""
_COPIES = 12
"""This many copies of the complex samples are held at the peak, besides the prior's."""
_PER_PRIOR_COPY = 1.2
"""Each of the prior's copies counts as this many."""


_ORIGINS = {
    "both": "k-space and image both have their origin in the middle",
    "k-space": "k-space has its origin in the middle, and the image at index 0",
    "none": "k-space has its origin at index 0",
}


@dataclass(frozen=True)
class FourierState:
    """This holds what the typical frame decided for the whole series, besides the settings."""

    levels: tuple[float, ...]
    """These are the σ of each coil's noise."""
    typical: float = 1.0
    """This is the size of a typical derivative, in noise levels."""
    screening: Screening | None = None


FourierPlan = Plan[FourierSettings, FourierState]


class FourierReconstruction(Method[FourierSettings, FourierState]):
    """This reconstructs each coil's image from an undersampled k-space, or simulates that from an image."""

    name = "reconstruct_fourier"
    title = "MRI"
    settings = FourierSettings
    accepts_complex = has_gpu_path = True
    array_inputs = (
        ArrayInput("mask", "Non-zero where k-space was sampled. Without it, zeros were not.", Presentation("Mask")),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        if len(shape) < 3 or 2 not in (shape[0], shape[-1]):
            return usual_axes(len(shape))
        return PARTS + usual_axes(len(shape) - 1) if shape[0] == 2 else usual_axes(len(shape) - 1) + PARTS

    def find_axes(self, data: Any, options: Mapping[str, Any]) -> FoundAxes:
        axes = usual_axes(data.ndim) if data.dtype.kind == "c" else self.guess_axes(tuple(data.shape))
        named = axes.replace(PARTS, "")
        is_kspace = options.get("domain") != "image" and (data.dtype.kind == "c" or named != axes)
        if not is_kspace or len(named) not in (3, 4) or options.get("slices"):
            return FoundAxes(axes)
        if named == axes:
            return FoundAxes(kspace.name_axes(data, np.asarray))
        return FoundAxes(axes.replace(named, kspace.name_axes(np.moveaxis(data, axes.index(PARTS), 0), join_parts)))

    def layout(
        self, sizes: Mapping[str, int], settings: FourierSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("YX", "".join(sizes), "MRI")
        if sizes.get(PARTS, 2) != 2:
            raise ValueError(f"axes: {PARTS} holds a real and an imaginary part, so it cannot be {sizes[PARTS]} long.")
        space = "ZYX" if sizes.get("Z", 1) > 1 and not settings.slices else "YX"
        count, notes = sizes.get("C", 1), []
        coils = "C" if count > 1 and count * math.prod(sizes[axis] for axis in space) <= _MOST_AT_ONCE else ""
        if count > 1:
            notes.append(f"{count} coils" + (", combined" if coils else ", too large to be combined"))

        def image(axes: str) -> Output:
            return Output(axes, tuple(sizes[axis] for axis in axes))

        outputs = {"data": image(coils + space), "phase": image(coils + space)}
        if settings.residual:
            outputs["residual"] = image(coils + space)
        if settings.data_weights:
            outputs["data_weights"] = image(coils + space)
        if coils:
            outputs["combined"] = image(space)
        mask = arrays.get("mask", ())
        has_own_masks = count in mask[: -len(space)]
        mask_axes = coils + space if has_own_masks else space if len(mask) > 2 else "YX"
        parts = PARTS if PARTS in sizes else ""
        return Layout(parts + coils + space, outputs, {"mask": mask_axes}, notes=tuple(notes))

    def memory(self, shape: tuple[int, ...], settings: FourierSettings, plan: FourierPlan | None) -> int:
        samples = shape[1:] if len(shape) > 3 and shape[0] == 2 else shape
        return int(
            np.complex64().nbytes
            * math.prod(samples)
            * (_COPIES + _PER_PRIOR_COPY * settings.copies(min(3, len(samples))))
        )

    def prepare(self, frame: Frame, settings: FourierSettings) -> FourierPlan:
        is_complex = PARTS in frame.axes or np.iscomplexobj(frame.data)
        if settings.domain == "auto" and not is_complex and settings.pattern == "measured" and not frame.arrays:
            raise ValueError(
                "k-space is complex, but this input is real: give its imaginary part too or, to undersample an image, "
                "choose a sampling pattern or a mask."
            )
        settings = settings.filled(domain="k-space" if is_complex else "image")
        notes, warnings = [], []
        if settings.domain == "image":
            settings = settings.filled(shift="k-space")
            notes.append("simulated from the image")
        elif "Z" in frame.axes and not kspace.is_frequency_axis(_values(frame), 1):
            warnings.append(messages.Z_NOT_K_SPACE())
        if settings.shift == "auto":
            origins = kspace.find_origins(_values(frame), is_screened=settings.skip_outliers)
            settings = settings.filled(shift=origins.shift)
            notes.append(_ORIGINS[origins.shift])
            if not origins.is_clear:
                warnings.append(messages.ORIGIN_UNCLEAR())
        samples = _samples(frame, settings)
        spectra, sampled = samples.spectra, samples.sampled
        notes.insert(0, note("{share:.1%} of k-space", share=sampled.mean()))
        if kspace.skips_lines_evenly(sampled[0]):
            warnings.append(messages.FOLDED())
        if settings.method == "zero-filled":
            state = FourierState((1.0,) * len(spectra))
            return Plan(settings.filled(max_iter=1, tol=0), state, tuple(notes), warnings=tuple(warnings))
        check_noise_level(settings.noise_level, spectra)
        measured = [settings.noise_level or kspace.noise_level(spectrum) for spectrum in spectra]
        level = math.sqrt(np.mean(np.square(measured))) or 1.0
        levels = [own or level for own in measured]
        operator = settings.derivatives(_spacing(settings, spectra.ndim - 1))
        typicals = [
            typical_derivative(split_parts(fft.ifftn(spectrum / np.float32(own), norm="ortho")), operator)
            for spectrum, own in zip(spectra, levels, strict=True)
        ]
        state = FourierState(tuple(levels), float(np.mean(typicals)))
        if (weight := settings.weight) is None:
            # A spoilt line that is kept would lower the weight.
            state = replace(state, screening=_screen(frame, Plan(settings, state), samples))
            weight = _choose_weight(samples, settings, state, operator)
        settings = resolve(settings, level, state.typical, weight)
        notes += [
            note("noise of at most {level:.3g}", level=level),
            note("weight {weight:.3g}", weight=settings.weight),
        ]
        return Plan(settings, state, tuple(notes), warnings=tuple(warnings))

    def iterate(self, frame: Frame, plan: FourierPlan) -> Iterator[Step]:
        samples = _samples(frame, plan.settings)
        if (known := plan.state.screening) and known.digest == samples.digest:
            samples.adopt(known)
        else:
            _screen(frame, plan, samples)
        for step, _ in _solve(frame, plan, samples):
            yield replace(step, warnings=lambda: samples.warnings)


def _screen(frame: Frame, plan: FourierPlan, samples: ScreenedKSpace) -> Screening | None:
    """Leave out the samples that a lightly smoothed image does not explain, and add warnings of those that stay."""
    if not _is_screened(plan.settings) or plan.settings.method == "zero-filled":
        return None
    light = {"method": "tv", "weight": SPIKES.trial_weight, "strength": 1.0}
    plan = replace(plan, settings=plan.settings.model_copy(update=light))
    gains = _gains(plan, samples.spectra.shape[1:])

    def solved(samples: ScreenedKSpace) -> TrialImages:
        for count, (step, images) in enumerate(_solve(frame, plan, samples)):
            if step.ends(SPIKES.trial_tolerance) or count == SPIKES.max_trial_iterations:
                found = np.stack([join_parts(to_numpy(x)) for x in images])
                break
        return TrialImages(
            found, gains * samples.spectra - samples.sampled * fft.fftn(found, axes=range(1, found.ndim))
        )

    digest = samples.digest
    trial = samples.leave_out_by_trials(solved)
    samples.warnings = samples.warnings or list(samples.check_lines(trial.residuals / gains))
    return samples.finding(digest)


def _choose_weight(
    samples: ScreenedKSpace, settings: FourierSettings, state: FourierState, operator: Derivatives
) -> float:
    """Return the weight of a sparse prior, as the coil with the median signal in its noise calls for."""
    signals = [np.linalg.norm(spectrum / own) for spectrum, own in zip(samples.spectra, state.levels, strict=True)]
    coil, unscaled = np.argsort(signals)[len(signals) // 2], settings.model_copy(update={"strength": 1.0})
    return rounded(
        cross_validated_weight(
            samples.spectra[coil] / np.float32(state.levels[coil]),
            samples.sampled[coil],
            lambda weight: Regularizer(resolve(unscaled, 1.0, state.typical, weight), operator, state.typical),
        )
    )


def _levels(plan: FourierPlan, space: tuple[int, ...]) -> np.ndarray:
    """Return each coil's level, shaped to scale its image."""
    return np.array(plan.state.levels, np.float32).reshape(-1, *(1,) * len(space))


def _gains(plan: FourierPlan, space: tuple[int, ...]) -> np.ndarray:
    """Return the factor for each coil that brings its spectrum into the solver's units."""
    return np.float32(math.sqrt(math.prod(space))) / _levels(plan, space)


def _solve(frame: Frame, plan: FourierPlan, samples: ScreenedKSpace) -> Iterator[tuple[Step, list[Array]]]:
    """Yield each iterate, with its images in noise levels. The coils share no term, and step side by side."""
    settings, space, has_coils = plan.settings, samples.spectra.shape[1:], "C" in frame.axes
    levels, notes = _levels(plan, space), samples.left_out.notes()
    spectra = frame.device.put(samples.spectra * _gains(plan, space))
    xp, sampled, fourier = namespace(spectra), beside(samples.sampled, spectra), Fourier(space, is_complex=True)

    def residuals(images: list[Array]) -> Array:
        return spectra - sampled * xp.stack([fourier.forward(x).reshape(space) for x in images])

    def outputs(images: list[Array]) -> dict[str, np.ndarray]:
        built = {
            "data": to_numpy(xp.stack([xp.hypot(*x) for x in images])) * levels,
            "phase": to_numpy(xp.stack([xp.atan2(x[1], x[0]) for x in images])),
        }
        if settings.residual:
            built["residual"] = to_numpy(xp.stack([fourier.inverse(left)[0] for left in residuals(images)])) * levels
        if has_coils:
            built["combined"] = np.hypot.reduce(built["data"])
        if settings.shift == "both" and settings.domain != "image":
            built = {name: fft.fftshift(image, range(-len(space), 0)) for name, image in built.items()}
        if settings.data_weights:
            is_centred = settings.shift != "none" or settings.domain == "image"
            built["data_weights"] = fft.fftshift(samples.sampled, range(-len(space), 0) if is_centred else ())
        return built if has_coils else {name: image[0] for name, image in built.items()}

    starts, direct = [fourier.inverse(copy_of(spectrum)) for spectrum in spectra], settings.method == "zero-filled"
    first = Step(0.0, lambda: outputs(starts), counts=direct, final=direct, notes=notes)
    yield first, starts
    regularizer = Regularizer(settings, settings.derivatives(_spacing(settings, len(space))), plan.state.typical)
    solvers = [
        regularizer.minimize(DiagonalFidelity(fourier, xp.astype(seen, xp.float32), spectrum), start, None)
        for spectrum, seen, start in zip(spectra, sampled, starts, strict=True)
    ]
    for steps in zip(*solvers, strict=True):
        images, change = [step.x for step in steps], float(np.max([step.change for step in steps]))
        yield (
            Step(
                change,
                lambda: outputs(images),
                lambda: sum(step.objective() for step in steps),
                may_stop=steps[0].settled,
                notes=notes,
            ),
            images,
        )


def _spacing(settings: FourierSettings, ndim: int) -> tuple[float, ...]:
    return (settings.aspect, 1.0, 1.0)[-ndim:]


def _values(frame: Frame) -> np.ndarray:
    """Return the frame as (coils, *space), with its real and imaginary parts joined."""
    if PARTS in frame.axes and np.iscomplexobj(frame.data):
        raise ValueError(f"The input is complex already, so its axes cannot include {PARTS}: name them, as in 'ZYX'.")
    values = join_parts(frame.data) if PARTS in frame.axes else frame.data
    return values if "C" in frame.axes else values[None]


def _samples(frame: Frame, settings: FourierSettings) -> ScreenedKSpace:
    """Return each coil's zero-filled spectrum and where it was sampled, without gross faults."""
    values = _values(frame)
    shape, space = values.shape[1:], range(1, values.ndim)
    if settings.domain == "image":
        values = np.stack([fill_holes(image.real) + 1j * fill_holes(image.imag) for image in values])
        values, sampled = fft.fftshift(fft.fftn(values, axes=space, norm="ortho"), space), np.ones(values.shape, bool)
    elif "mask" in frame.arrays:
        sampled = np.isfinite(values)
    else:
        sampled = np.isfinite(values) & (values != 0)
    if "mask" in frame.arrays:
        sampled &= np.nan_to_num(frame.arrays["mask"]) != 0
        if not sampled.any():
            raise ValueError("mask must be non-zero at some sample of k-space.")
    if settings.shift != "none" or settings.domain == "image":
        values, sampled = fft.ifftshift(values, space), fft.ifftshift(sampled, space)
    if settings.pattern == "radial":
        sampled &= fft.ifftshift(radial_lines(shape, settings.lines))
    elif settings.pattern == "variable-density":
        sampled &= fft.ifftshift(variable_density(shape, settings.fraction, settings.seed))
    samples = ScreenedKSpace(np.where(sampled, values, 0).astype(np.complex64), sampled)
    if _is_screened(settings):
        samples.leave_out_gross_faults()
    return samples


def _is_screened(settings: FourierSettings) -> bool:
    return settings.skip_outliers and settings.domain != "image"
