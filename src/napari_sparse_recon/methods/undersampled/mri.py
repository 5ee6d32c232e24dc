"""Complex images from part of a Cartesian k-space."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
from scipy import fft

from ...core.axes import require_axes, usual_axes
from ...core.checks import check_noise_level
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from ...numerics.fits import DiagonalFit
from ...numerics.fourier import Fourier, join_parts, split_parts
from ...numerics.holes import fill_holes
from ..priors import Regularizer
from .patterns import radial_lines, variable_density
from .settings import FourierSettings
from .weights import resolve, typical_derivative

PARTS = "R"
"""The axis along which real and imaginary parts are stacked."""
_PULL = 0.15


FourierPlan = Plan[FourierSettings, float]


class FourierReconstruction(Method[FourierSettings, float]):
    """The state of its plans is the typical derivative."""

    name = "reconstruct_fourier"
    title = "MRI"
    settings = FourierSettings
    accepts_complex = True
    array_inputs = (
        ArrayInput("mask", "Non-zero where k-space was sampled. Without it, zeros were not.", Presentation("Mask")),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        if len(shape) < 3 or 2 not in (shape[0], shape[-1]):
            return usual_axes(len(shape))
        return PARTS + usual_axes(len(shape) - 1) if shape[0] == 2 else usual_axes(len(shape) - 1) + PARTS

    def layout(
        self, sizes: Mapping[str, int], settings: FourierSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("YX", "".join(sizes), "MRI")
        if sizes.get(PARTS, 2) != 2:
            raise ValueError(f"axes: {PARTS} holds a real and an imaginary part, so it cannot be {sizes[PARTS]} long.")
        space = "ZYX" if sizes.get("Z", 1) > 1 and not settings.slices else "YX"
        image = Output(space, tuple(sizes[axis] for axis in space))
        outputs = dict.fromkeys(("data", "phase", *("residual",) * settings.residual), image)
        mask_axes = space if len(arrays.get("mask", ())) > 2 else "YX"
        return Layout(PARTS * (PARTS in sizes) + space, outputs, aligned={"mask": mask_axes})

    def memory(self, shape: tuple[int, ...], settings: FourierSettings, plan: FourierPlan | None) -> int:
        space = shape[1:] if len(shape) > 2 and shape[0] == 2 else shape
        return int(8 * math.prod(space) * (11 + 1.2 * settings.copies(min(3, len(space)))))

    def prepare(self, frame: Frame, settings: FourierSettings) -> FourierPlan:
        is_complex = PARTS in frame.axes or np.iscomplexobj(frame.data)
        if settings.domain == "auto" and not is_complex and settings.pattern == "measured" and not frame.arrays:
            raise ValueError(
                "k-space is complex, but this input is real: give its imaginary part too or, to undersample an image, "
                "choose a sampling pattern or a mask."
            )
        settings = settings.filled(domain="k-space" if is_complex else "image")
        settings = settings.filled(shift=_find_shift(_values(frame)) if settings.domain == "k-space" else "k-space")
        spectrum, sampled = _samples(frame, settings)
        notes = [f"{sampled.mean():.1%} of k-space", *["simulated from the image"] * (settings.domain == "image")]
        if settings.method == "zero-filled":
            return Plan(settings.filled(max_iter=1, tol=0), 1.0, tuple(notes))
        check_noise_level(settings.noise_level, spectrum)
        level = settings.noise_level or _noise_level(spectrum, sampled)
        baseline = split_parts(fft.ifftn(spectrum / np.float32(level), norm="ortho"))
        typical = typical_derivative(baseline, settings.derivatives(_spacing(settings, spectrum.ndim)))
        settings = resolve(settings, level, typical, _PULL)
        return Plan(settings, typical, (*notes, f"noise of at most {level:.3g}", f"weight {settings.weight:.3g}"))

    def iterate(self, frame: Frame, plan: FourierPlan) -> Iterator[Step]:
        settings, level = plan.settings, plan.settings.noise_level or 1.0
        spectrum, sampled = _samples(frame, settings)
        spectrum *= np.float32(math.sqrt(spectrum.size) / level)
        fourier = Fourier(spectrum.shape, is_complex=True)

        def outputs(x: np.ndarray) -> dict[str, np.ndarray]:
            built = {"data": np.hypot(*x) * np.float32(level), "phase": np.arctan2(x[1], x[0])}
            if settings.residual:
                built["residual"] = fourier.inverse(spectrum - sampled * fourier.forward(x))[0] * np.float32(level)
            return {name: fft.fftshift(image) if settings.shift == "both" else image for name, image in built.items()}

        start, direct = fourier.inverse(spectrum.copy()), settings.method == "zero-filled"
        yield Step(0.0, lambda: outputs(start), counts=direct, final=direct)
        fit = DiagonalFit(fourier, sampled.astype(np.float32), spectrum)
        regularizer = Regularizer(settings, settings.derivatives(_spacing(settings, spectrum.ndim)), plan.state)
        for step in regularizer.minimize(fit, start, None):
            yield Step(step.change, lambda: outputs(step.x), step.objective, may_stop=step.settled)


def _spacing(settings: FourierSettings, ndim: int) -> tuple[float, ...]:
    return (settings.aspect, 1.0, 1.0)[-ndim:]


def _values(frame: Frame) -> np.ndarray:
    if PARTS not in frame.axes:
        return frame.data
    if np.iscomplexobj(frame.data):
        raise ValueError(f"The input is complex already, so its axes cannot include {PARTS}: name them, as in 'ZYX'.")
    return join_parts(frame.data)


def _samples(frame: Frame, settings: FourierSettings) -> tuple[np.ndarray, np.ndarray]:
    """The zero-filled spectrum and where it was sampled, with the zero frequency first."""
    values = _values(frame)
    if settings.domain == "image":
        values = fill_holes(values.real) + 1j * fill_holes(values.imag)
        values, sampled = fft.fftshift(fft.fftn(values, norm="ortho")), np.ones(values.shape, bool)
    else:
        sampled = np.isfinite(values) & ("mask" in frame.arrays or values != 0)
    if "mask" in frame.arrays:
        sampled &= np.nan_to_num(frame.arrays["mask"]) != 0
        if not sampled.any():
            raise ValueError("mask must be non-zero at some sample of k-space.")
    if settings.shift != "none" or settings.domain == "image":
        values, sampled = fft.ifftshift(values), fft.ifftshift(sampled)
    if settings.pattern == "radial":
        sampled &= fft.ifftshift(radial_lines(values.shape, settings.lines))
    elif settings.pattern == "variable-density":
        sampled &= fft.ifftshift(variable_density(values.shape, settings.fraction, settings.seed))
    return np.where(sampled, values, 0).astype(np.complex64), sampled


def _find_shift(values: np.ndarray) -> str:
    values = np.nan_to_num(values)
    if not _is_central(values):
        return "none"
    return "k-space" if _is_central(fft.ifftn(values)) else "both"


def _is_central(array: np.ndarray) -> bool:
    """Whether the middle of the last two axes is brighter than their ends."""
    plane = np.abs(array).reshape(-1, *array.shape[-2:]).sum(0, dtype=np.float64)
    profiles = (plane.sum(0), plane.sum(1))
    return bool(sum(profile @ np.cos(2 * np.pi * fft.fftfreq(len(profile))) for profile in profiles) <= 0)


def _noise_level(spectrum: np.ndarray, sampled: np.ndarray) -> float:
    """Of a real or an imaginary part, from the outermost tenth of the samples. It includes their signal."""
    if not spectrum.any():
        return 1.0
    radius = reduce(np.add.outer, [fft.fftfreq(size).astype(np.float32) ** 2 for size in spectrum.shape])[sampled]
    magnitudes = np.abs(spectrum[sampled]).astype(np.float64)
    level = np.median(magnitudes[radius >= np.quantile(radius, 0.9)]) / math.sqrt(2 * math.log(2))
    return float(max(level, 1e-4 * math.sqrt(magnitudes @ magnitudes / spectrum.size)))
