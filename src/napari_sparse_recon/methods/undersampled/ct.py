"""Slices from parallel-beam sinograms."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ...core.axes import require_axes
from ...core.checks import check_noise_level
from ...core.method import Frame, Layout, Method, Output, Plan, Step
from ...measuring.fine_noise import measure_fine_noise
from ...numerics.admm import Fit, Floor
from ...numerics.derivatives import AFTER, BEFORE
from ...numerics.fourier import Fourier
from ...numerics.holes import fill_holes
from ...numerics.radon import Radon
from ..priors import Regularizer
from .settings import SinogramSettings
from .weights import resolve, typical_derivative

_PULL = 0.25
# Pixels model a real object's projections no better than this share of their size.
_LEAST_NOISE = 2e-3
_FLOOR_PENALTY = 0.3

SinogramPlan = Plan[SinogramSettings, float]


class ProjectionFit(Fit):
    """The mean over angles of ½‖Rx − y‖², on the rays of y that are not NaN."""

    def __init__(self, radon: Radon, sinogram: np.ndarray) -> None:
        self.fourier, self._radon, self._sinogram = Fourier((radon.size,) * 2), radon, np.nan_to_num(sinogram)
        self._weights = ~np.isnan(sinogram) / np.float32(len(sinogram))
        self.target = self.fourier.forward(radon.adjoint(self._weights * self._sinogram)[None])
        self.normal = lambda x: radon.adjoint(self._weights * radon.forward(x[0]))[None]

    def curvature(self) -> np.ndarray:
        """From the response to a point, which a triangular window keeps positive."""
        size, radon = self._radon.size, self._radon
        point = np.zeros((size, size), np.float32)
        point[size // 2, size // 2] = 1 / len(self._sinogram)
        window = (1 - np.abs(np.arange(size) - size // 2) / (size // 2 + 1)).astype(np.float32)
        return np.abs(self.fourier.transfer(radon.adjoint(radon.forward(point)) * np.outer(window, window)))

    def value(self, x: np.ndarray) -> float:
        return float(np.sum(self._weights * (self._radon.forward(x[0]) - self._sinogram) ** 2, dtype=np.float64)) / 2


class SinogramReconstruction(Method[SinogramSettings, float]):
    """The state of its plans is the typical derivative."""

    name = "reconstruct_sinogram"
    title = "CT"
    settings = SinogramSettings

    def layout(
        self, sizes: Mapping[str, int], settings: SinogramSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("YX", "".join(sizes), "CT")
        shape = (sizes["Y"], sizes["X"])
        count, bins = shape[::-1] if _angle_axis(shape, settings) == "X" else shape
        if settings.angles is not None and len(settings.angles) != count:
            raise ValueError(f"angles lists {len(settings.angles)} angles, but the sinogram has {count} projections.")
        if count > 8 and np.ptp(settings.angles or (0, settings.arc)) <= 2 * math.pi + 0.01:
            name = "angles" if settings.angles else "arc"
            raise ValueError(f"{name} must be in degrees, and a span of less than 6.3 looks like radians.")
        if bins < 4:
            raise ValueError(f"The sinogram must have at least 4 detector bins, not {bins}: check its axes.")
        if settings.center is not None and not 0 <= settings.center <= bins - 1:
            raise ValueError(f"center must be a detector bin from 0 to {bins - 1}, not {settings.center:g}.")
        outputs = {"data": Output("YX", (_size(bins, settings),) * 2, covers_input=False)}
        return Layout("YX", outputs | ({"residual": Output("YX", shape)} if settings.residual else {}))

    def memory(self, shape: tuple[int, ...], settings: SinogramSettings, plan: SinogramPlan | None) -> int:
        size = _size(shape[0] if _angle_axis(shape, settings) == "X" else shape[1], settings)
        return int(4 * (size**2 * (22 + 2 * settings.copies(2)) + 20 * math.prod(shape)))

    def prepare(self, frame: Frame, settings: SinogramSettings) -> SinogramPlan:
        settings = settings.filled(angle_axis=_angle_axis(frame.data.shape, settings))
        sinogram = fill_holes(_by_angle(frame.data, settings))
        degrees, middle = _degrees(len(sinogram), settings), sinogram.shape[1] // 2
        settings = settings.filled(center=_find_center(sinogram, degrees) if settings.find_center else middle)
        notes = [f"{len(degrees)} angles from {degrees.min():.4g}° to {degrees.max():.4g}°, centre {settings.center:g}"]
        if settings.method == "back-projection":
            return Plan(settings.filled(max_iter=1, tol=0), 1.0, tuple(notes))
        check_noise_level(settings.noise_level, sinogram)
        least = _LEAST_NOISE * math.sqrt(np.square(sinogram, dtype=np.float64).mean())
        level = settings.noise_level or max(measure_fine_noise(sinogram).level, least) or 1.0
        baseline = _radon(sinogram, settings).filtered_back_projection(sinogram / np.float32(level), "hann")
        typical = typical_derivative(baseline[None], settings.derivatives((1.0, 1.0)))
        # Averaging over the angles lowers the noise that the prior has to hold back.
        settings = resolve(settings, level, typical, _PULL / math.sqrt(len(degrees)))
        return Plan(settings, typical, (*notes, f"noise of {level:.3g}", f"weight {settings.weight:.3g}"))

    def iterate(self, frame: Frame, plan: SinogramPlan) -> Iterator[Step]:
        settings, level = plan.settings, np.float32(plan.settings.noise_level or 1)
        sinogram = _by_angle(frame.data, settings) / level
        radon, direct = _radon(sinogram, settings), settings.method == "back-projection"
        offsets = np.arange(radon.size) - radon.size // 2
        shown = np.hypot(offsets[:, None], offsets) <= (radon.size // 2 if settings.circle else math.inf)
        lowest = np.float32(0 if settings.nonnegative and not direct else -math.inf)

        def outputs(x: np.ndarray) -> dict[str, np.ndarray]:
            built = {"data": np.maximum(x[0], lowest) * shown * level}
            if settings.residual:
                built["residual"] = _by_angle(np.nan_to_num(sinogram - radon.forward(x[0] * shown)) * level, settings)
            return built

        window = settings.window if direct else "hann"
        start = (radon.filtered_back_projection(fill_holes(sinogram), window) * shown)[None]
        if frame.start is not None and not direct:
            start = frame.start[None] / level
        yield Step(0.0, lambda: outputs(start), counts=direct, final=direct)
        # No derivative ties one edge to the opposite one.
        local = np.pad(np.ones((radon.size - BEFORE - AFTER,) * 2, np.float32), (BEFORE, AFTER))
        regularizer = Regularizer(settings, settings.derivatives((1.0, 1.0)), plan.state, lambda: local)
        floor = Floor(0, _FLOOR_PENALTY * regularizer.penalty, start) if settings.nonnegative else None
        for step in regularizer.minimize(ProjectionFit(radon, sinogram), start, floor):
            yield Step(step.change, lambda: outputs(step.x), step.objective, may_stop=step.settled)


def _angle_axis(shape: tuple[int, ...], settings: SinogramSettings) -> str:
    if settings.angle_axis != "auto":
        return settings.angle_axis
    return "Y" if settings.angles and shape[0] == len(settings.angles) != shape[1] else "X"


def _by_angle(sinogram: np.ndarray, settings: SinogramSettings) -> np.ndarray:
    return np.ascontiguousarray(sinogram.T if settings.angle_axis == "X" else sinogram)


def _degrees(count: int, settings: SinogramSettings) -> np.ndarray:
    return np.array(settings.angles) if settings.angles else settings.arc * np.arange(count) / count


def _size(bins: int, settings: SinogramSettings) -> int:
    return bins if settings.circle else max(3, math.floor(bins / math.sqrt(2)))


def _radon(sinogram: np.ndarray, settings: SinogramSettings) -> Radon:
    count, bins = sinogram.shape
    return Radon(_size(bins, settings), bins, _degrees(count, settings), settings.center or 0)


def _find_center(sinogram: np.ndarray, degrees: np.ndarray) -> float:
    """The projections' centres of mass trace a sinusoid about the axis."""
    mass, bins = sinogram.sum(1, dtype=np.float64), sinogram.shape[1]
    if not (mass > 0).all():
        raise ValueError("find_center needs some mass in every projection: give center instead.")
    waves = np.stack([np.ones(len(degrees)), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1)
    return round(float(np.clip(np.linalg.lstsq(waves, sinogram @ np.arange(bins) / mass)[0][0], 0, bins - 1)), 2)
