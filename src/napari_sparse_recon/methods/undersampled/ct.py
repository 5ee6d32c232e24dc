"""CT reconstructs slices from parallel-beam sinograms.

It minimises the mean over angles of ½‖Rx − y‖², plus a prior on the derivatives of x, by ADMM from the filtered
back-projection. R is the Radon transform and y holds the line integrals.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.axes import require_axes
from ...core.calibration import Calibration
from ...core.checks import as_float32, check_noise_level
from ...core.messages import note
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from ...measuring.fine_noise import measure_fine_noise
from ...measuring.residual import check_residual
from ...numerics.admm import DataFidelity, LowerBound
from ...numerics.arrays import Array, at_least, beside, filled, namespace, padded, to_numpy
from ...numerics.derivatives import AFTER, BEFORE
from ...numerics.devices import CPU, Device
from ...numerics.fourier import Fourier
from ...numerics.holes import fill_holes
from ...numerics.radon import Radon
from ...numerics.reductions import total
from ..priors import Regularizer
from . import messages
from .detector import fill_along_bins
from .scan import by_angle, degrees_of, find_angle_axis, follow_axis, screened, survey, without_rings
from .settings import SinogramSettings
from .weights import WEIGHTS, resolve, typical_derivative

_SLICES = ("projection", "bin")
"""Notes call the rows and columns of a sinogram so."""
_FEW_PROJECTIONS = 8
"""More projections than these within `_TURN_IN_RADIANS` degrees were given in radians."""
_TURN_IN_RADIANS = 2 * math.pi + 0.01
"""This is a whole turn, perhaps rounded up."""
_SLICE_COPIES = 24
"""This many copies of the slice are held at the peak, besides the prior's."""
_SINOGRAM_COPIES = 20
"""This many copies of the sinogram are held at the peak."""
_SHEARED_LINES = 1100
"""The lines of a batch of angles in `Radon` take this many widths of the slice."""


@dataclass(frozen=True)
class SinogramModelling:
    """This sets how far the slice is modelled and how fast it is solved. All values are empirical."""

    truncation_margin_share: float = 0.25
    """A truncated object is modelled this share of the detector's width past each end. More holds a larger object, and
    costs time and memory."""
    min_overflow_standard_errors: float = 4
    """The object overflows the square if the rays beside it are attenuated by this many standard errors. Fewer enlarges
    the grid for noise, and more piles a faint object up at the edge."""
    max_unexplained_share: float = 0.15
    """The residual of a part may be this share of its signal, since a hardened beam bends the line integrals. Lower
    warns of slighter motion, and of more sound scans."""
    penalty_factor: float = 2.0
    """This multiplies ADMM's penalties, and sets how soon the minimum is reached: with 1, in up to half as many steps
    again."""


MODELLING = SinogramModelling()


@dataclass(frozen=True)
class SinogramState:
    """This holds what the typical sinogram decided for the whole scan, besides the settings."""

    level: float
    """This is the σ of the noise, in units of which the slice is solved."""
    typical: float
    """This is the size of a typical derivative, in noise levels."""
    is_truncated: bool
    follows_axis: bool
    """The axis was found from the data, and so is sought again in each slice."""
    fills_disc: bool = False
    """This says whether the object reaches beyond the square that is returned without `circle`."""


SinogramPlan = Plan[SinogramSettings, SinogramState]


class ProjectionFidelity(DataFidelity):
    """This measures the mean over angles of ½‖Rx − y‖², on the rays of y that are not NaN."""

    def __init__(self, radon: Radon, sinogram: Array) -> None:
        xp = namespace(sinogram)
        self.fourier, self._radon, self._sinogram = Fourier((radon.size,) * 2), radon, xp.nan_to_num(sinogram)
        self._weights = xp.astype(~xp.isnan(sinogram), xp.float32) / len(sinogram)
        self.rhs_spectrum = self.fourier.forward(radon.adjoint(self._weights * self._sinogram)[None])
        self.normal = lambda x: radon.adjoint(self._weights * radon.forward(x[0]))[None]

    def curvature(self) -> Array:
        """Return eigenvalues close to RᵀR's, from its response to a point, which a triangular window keeps positive."""
        size, radon = self._radon.size, self._radon
        point = filled((size, size), 0, self._sinogram)
        point[size // 2, size // 2] = 1 / len(self._sinogram)
        window = (1 - np.abs(np.arange(size) - size // 2) / (size // 2 + 1)).astype(np.float32)
        return abs(self.fourier.transfer(radon.adjoint(radon.forward(point)) * beside(np.outer(window, window), point)))

    def value(self, x: Array) -> float:
        return total(self._weights * (self._radon.forward(x[0]) - self._sinogram) ** 2) / 2


class SinogramReconstruction(Method[SinogramSettings, SinogramState]):
    """This reconstructs a slice from each parallel-beam sinogram."""

    name = "reconstruct_sinogram"
    title = "CT"
    settings = SinogramSettings
    has_gpu_path = True
    array_inputs = (
        ArrayInput(
            "flat",
            "Counts in the open beam: one exposure, or several in place of the angles.",
            Presentation("Flat field"),
        ),
        ArrayInput("dark", "Counts with the beam off, laid out in the same way.", Presentation("Dark field")),
    )

    def calibrate(self, calibration: Calibration, made_by: Mapping[str, Any] | None = None) -> dict[str, Any]:
        return {"angles": calibration.optics.angles} if calibration.optics.angles else {}

    def settle(self, data: Any, axes: str, settings: SinogramSettings) -> dict[str, Any]:
        require_axes("YX", axes, "CT")
        if settings.angle_axis != "auto":
            return {}
        sizes = dict(zip(axes, data.shape, strict=True))
        fitting = [axis for axis in "XY" if sizes[axis] == len(settings.angles or ())]
        if len(fitting) == 1:
            return {"angle_axis": fitting[0]}
        if set(axes[-2:]) != set("YX"):  # a sinogram of radiographs would need every one of them read
            return {"angle_axis": "X"}
        plane = fill_holes(as_float32(np.asarray(data[tuple(size // 2 for size in data.shape[:-2])])))
        return {"angle_axis": find_angle_axis(plane if axes.endswith("X") else plane.T) or "X"}

    def layout(
        self, sizes: Mapping[str, int], settings: SinogramSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        shape = (sizes["Y"], sizes["X"])
        count, bins = shape[::-1] if settings.angle_axis == "X" else shape
        if arrays and settings.values == "line-integrals":
            raise ValueError(f"{' and '.join(arrays)} can be applied only to counts, but values is line-integrals.")
        if settings.angles is not None and len(settings.angles) != count:
            raise ValueError(f"angles lists {len(settings.angles)} angles, but the sinogram has {count} projections.")
        span = np.ptp(settings.angles or (0, 180 if settings.arc is None else settings.arc))
        if count > _FEW_PROJECTIONS and span <= _TURN_IN_RADIANS:
            name = "angles" if settings.angles else "arc"
            raise ValueError(f"{name} must be in degrees, and a span of less than 6.3 looks like radians.")
        if bins < 4:
            raise ValueError(f"The sinogram must have at least 4 detector bins, not {bins}: check its axes.")
        if settings.center is not None and not 0 <= settings.center <= bins - 1:
            raise ValueError(f"center must be a detector bin from 0 to {bins - 1}, not {settings.center:g}.")
        outputs = {"data": Output("YX", (_size(bins, settings),) * 2, covers_input=False)}
        outputs |= {name: Output("YX", shape) for name in ("residual", "data_weights") if getattr(settings, name)}
        along_bins = "YX".replace(settings.angle_axis, "")
        aligned = {name: "YX" if len(own) == len(sizes) else along_bins for name, own in arrays.items()}
        return Layout("YX", outputs, aligned, unmatched=settings.angle_axis, signal=_signal)

    def memory(self, shape: tuple[int, ...], settings: SinogramSettings, plan: SinogramPlan | None) -> int:
        bins = shape[0] if settings.angle_axis == "X" else shape[1]
        size = _size(bins, settings) + 2 * _margin(bins, plan)
        return int(
            4
            * (
                size**2 * (_SLICE_COPIES + 2 * settings.copies(2))
                + _SINOGRAM_COPIES * math.prod(shape)
                + _SHEARED_LINES * size
            )
        )

    def prepare(self, frame: Frame, settings: SinogramSettings) -> SinogramPlan:
        scan = survey(frame, settings)
        settings = scan.settings
        if settings.method == "back-projection":
            state = SinogramState(1.0, 1.0, scan.is_truncated, scan.axis_was_found)
            return Plan(settings.filled(max_iter=1, tol=0), state, scan.notes, warnings=scan.warnings)
        sinogram = fill_along_bins(without_rings(screened(frame, settings)[0], settings))
        check_noise_level(settings.noise_level, sinogram)
        least = WEIGHTS.ct_min_noise_share * math.sqrt(np.square(sinogram, dtype=np.float64).mean())
        level = settings.noise_level or max(_noise_level(sinogram), least) or 1.0
        size = _size(sinogram.shape[1], settings)
        baseline = _back_projected(sinogram / np.float32(level), size, settings, "hann", scan.is_truncated)
        typical = typical_derivative(baseline[None], settings.derivatives((1.0, 1.0)))
        # Averaging over the angles lowers the noise that the prior has to hold back.
        settings = resolve(settings, level, typical, WEIGHTS.ct_weight_in_sigmas / math.sqrt(len(sinogram)))
        notes = (
            *scan.notes,
            note("noise of {level:.3g}", level=level),
            note("weight {weight:.3g}", weight=settings.weight),
        )
        fills_disc = not settings.circle and _overflows_square(sinogram, size, level, settings)
        return Plan(
            settings,
            SinogramState(level, typical, scan.is_truncated, scan.axis_was_found, fills_disc),
            notes,
            warnings=scan.warnings,
        )

    def iterate(self, frame: Frame, plan: SinogramPlan) -> Iterator[Step]:
        settings, level = plan.settings, np.float32(plan.state.level)
        lines, spoilt = screened(frame, settings)
        notes = spoilt.notes(names=_SLICES)
        if plan.state.follows_axis:
            settings = settings.model_copy(update={"center": follow_axis(lines, settings, plan.state.is_truncated)})
            if settings.center != plan.settings.center:
                notes += (messages.AXIS_FOLLOWED(centre=settings.center),)
        sinogram, direct = without_rings(lines, settings) / level, settings.method == "back-projection"
        count, bins = sinogram.shape
        size, margin = _size(bins, settings), _margin(bins, plan)
        radon = Radon(size + 2 * margin, bins, degrees_of(count, settings), settings.axis_bin)
        offsets, inner = np.arange(size) - size // 2, (slice(margin, margin + size),) * 2
        shown = frame.device.put(np.hypot(offsets[:, None], offsets) <= (size // 2 if settings.circle else math.inf))
        lowest = np.float32(0 if settings.nonnegative and not direct else -math.inf)

        def residual(x: Array) -> np.ndarray:
            return sinogram - to_numpy(radon.forward(x[0] if margin else x[0] * shown))

        def outputs(x: Array) -> dict[str, np.ndarray]:
            built = {"data": to_numpy(at_least(x[0][inner], lowest) * shown * level)}
            if settings.residual:
                built["residual"] = by_angle(np.nan_to_num(residual(x)) * level, settings)
            if settings.data_weights:
                built["data_weights"] = by_angle(~np.isnan(sinogram), settings)
            return built

        if frame.start is None or direct or margin:
            window = settings.window if direct else "hann"
            start = _back_projected(
                fill_along_bins(sinogram), radon.size, settings, window, plan.state.is_truncated, frame.device
            )
            start = (start if margin else start * shown)[None]
        else:
            start = frame.device.put(frame.start[None] / level)
        yield Step(0.0, lambda: outputs(start), counts=direct, final=direct, notes=notes)
        # No derivative ties one edge to the opposite one.
        local = padded(filled((radon.size - BEFORE - AFTER,) * 2, 1, start), [(BEFORE, AFTER)] * 2)
        regularizer = Regularizer(
            settings, settings.derivatives((1.0, 1.0)), plan.state.typical, lambda: local, MODELLING.penalty_factor
        )
        bound = LowerBound(0, regularizer.penalty, start) if settings.nonnegative else None
        fidelity = ProjectionFidelity(radon, frame.device.put(sinogram))
        for step in regularizer.minimize(fidelity, start, bound, lambda x: x[:, *inner]):
            yield Step(
                step.change,
                lambda: outputs(step.x),
                step.objective,
                may_stop=step.settled,
                notes=notes,
                warnings=lambda: (
                    ()
                    if plan.warnings
                    else check_residual(
                        residual(step.x), sinogram, names=_SLICES, max_share=MODELLING.max_unexplained_share
                    )
                ),
            )


def _size(bins: int, settings: SinogramSettings) -> int:
    """Return the side of the result: the detector's width with `circle`, and otherwise that of the square within."""
    return bins if settings.circle else max(3, math.floor(bins / math.sqrt(2)))


def _noise_level(sinogram: np.ndarray) -> float:
    """Return the noise's σ, or that of the densest rays if it is higher.

    Few photons get through those, and it is their noise that streaks the object.
    """
    smooth = ndimage.uniform_filter(sinogram, WEIGHTS.ct_density_window_px)
    densest = smooth >= np.quantile(smooth, 1 - WEIGHTS.ct_densest_share)
    parts = (
        [sinogram, np.where(densest, sinogram, np.nan)] if densest.sum() >= WEIGHTS.ct_min_densest_rays else [sinogram]
    )
    return max(measure_fine_noise(part).level for part in parts)


def _margin(bins: int, plan: SinogramPlan | None) -> int:
    """Return the pixels added around the slice, for what rays cross of the object but the result does not show."""
    if plan is None:
        return 0
    to_disc = math.ceil((bins - _size(bins, plan.settings)) / 2) if plan.state.fills_disc else 0
    return to_disc + (round(MODELLING.truncation_margin_share * bins) if plan.state.is_truncated else 0)


def _overflows_square(sinogram: np.ndarray, size: int, level: float, settings: SinogramSettings) -> bool:
    """Return whether the rays that miss a square of this `size` are attenuated, on average, beyond their noise."""
    count, bins = sinogram.shape
    angles = np.radians(degrees_of(count, settings))
    # A ray is interpolated from the pixels on either side, so those just beside the square still touch it.
    shadow = (size / 2 + 1) * (np.abs(np.cos(angles)) + np.abs(np.sin(angles)))
    beside = sinogram[np.abs(np.arange(bins) - settings.axis_bin) > shadow[:, None]]
    return bool(beside.size and beside.mean() > MODELLING.min_overflow_standard_errors * level / math.sqrt(beside.size))


def _back_projected(
    sinogram: np.ndarray, size: int, settings: SinogramSettings, window: str, is_truncated: bool, device: Device = CPU
) -> Array:
    """Return the filtered back-projection.

    A truncated projection is first faded out past the detector, or the filter would make a bright rim of its end.
    """
    count, bins = sinogram.shape
    added = round(2 * MODELLING.truncation_margin_share * bins) if is_truncated else 0
    radon = Radon(size, bins + 2 * added, degrees_of(count, settings), settings.axis_bin + added)
    return radon.filtered_back_projection(device.put(np.pad(sinogram, ((0, 0), (added, added)), "linear_ramp")), window)


def _signal(frame: Frame) -> float:
    """Return how much a sinogram shows. The first and last rows of a detector, or its middle one, may see only air."""
    medians = ndimage.median_filter(fill_holes(frame.data)[::4, ::4], 3)  # which neither noise nor zingers raise
    return float(medians.std(dtype=np.float64))
