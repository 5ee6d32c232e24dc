"""This module measures a microscope on beads: its PSFs, their widths against theory, and its chromatic aberration."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import spatial

from ...core.messages import Remark, gather
from ...core.records import from_rows
from ...measuring.fine_noise import robust_deviation
from ...numerics.holes import fill_holes
from . import messages
from .beads import BeadField, distil_beads, fine_widths
from .measured_psf import crop_to_light, remove_background
from .psf import bead_diameters, make_psf, psf_ndim
from .saved_microscope import SavedMicroscope
from .settings import DeconvolutionSettings


@dataclass(frozen=True)
class BeadStatistics:
    """These decide what so many beads can tell. All are empirical."""

    min_beads: int = 3
    """Fewer are warned of, since a clump is recognised only by comparison."""
    min_beads_for_field: int = 8
    """From so many, the widths are fitted across the field. Fewer would fit their noise."""
    min_pairs_for_magnification: int = 4
    min_magnification_sigmas: float = 2.5
    """A difference in magnification counts if so many pairs show it so clearly. Lower also corrects for noise."""
    max_mismatch_sigmas: float = 5.0
    """A pair that is further from the fit is not one bead."""
    max_mismatch_px: float = 1.0
    """Half of the beads must agree with the fit this closely, or the channels show different beads."""
    tolerated_mismatch_px: float = 0.05
    """So much is allowed besides those sigmas, since clean beads agree better than they can be located."""
    rounds: int = 3
    """The fit and the choice of the pairs take turns so many times."""


BEAD_STATISTICS = BeadStatistics()


@dataclass(frozen=True, eq=False)
class BeadMeasurement:
    """This is what was measured on a field of beads. Lengths are in µm or, where the voxel has no size, in voxels.

    Attributes
    ----------
    beads
        A structured array with a row for each bead of each channel: its "channel", its place "z", "y" and "x" in
        voxels, why it was "rejected" or else "", and its "fwhm_z", "fwhm_y" and "fwhm_x".
    widths
        A row for each "channel" and "axis": the PSF's "fwhm", what "theory" gives, the "scatter" from bead to bead, and
        the "least" and "most" of a smooth fit across the field. What cannot be told is NaN.
    shifts
        A row for each channel: its "shift_x", "shift_y" and "shift_z" from the first channel at the field's centre,
        its "relative_magnification", the number of "pairs" of beads, and the standard "error" of the lateral shift.
    psfs
        Each channel's PSF, on the beads' voxels and without their own size.
    warnings
        Sentences that say why these may be wrong.
    """

    beads: np.ndarray = field(repr=False)
    widths: np.ndarray
    shifts: np.ndarray
    psfs: tuple[np.ndarray, ...] = field(repr=False)
    warnings: tuple[Remark, ...]
    settings: DeconvolutionSettings = field(repr=False)

    def microscope(self) -> SavedMicroscope:
        """Return what is kept under a name."""
        settings, is_stack = self.settings, self.psfs[0].ndim == 3
        if not settings.pixel_size:
            raise ValueError("pixel_size is needed to save a microscope.")
        kept: dict[str, Any] = {"pixel_size": None, "z_step": None, "psf_from": "auto"}
        kept |= {"psf_pixel_size": settings.pixel_size, "psf_z_step": settings.z_step if is_stack else None}
        if len(self.psfs) > 1:
            for name, usual in (("shift_x", 0), ("shift_y", 0), ("shift_z", 0), ("relative_magnification", 1)):
                kept[name] = np.nan_to_num(self.shifts[name], nan=usual).tolist()
        return SavedMicroscope(settings.parse(dict(settings) | kept), self.psfs)


def measure_field(channels: Sequence[np.ndarray], settings: DeconvolutionSettings) -> BeadMeasurement:
    """Measure the beads in each channel's plane or stack."""
    shape, axes = channels[0].shape, "zyx"[-channels[0].ndim :]
    settings.check_channels(len(channels))
    if len(shape) == 3 and bool(settings.pixel_size) != bool(settings.z_step):
        raise ValueError(f"{'z_step' if settings.pixel_size else 'pixel_size'} is needed too, for widths in one unit.")
    steps = np.array([settings.z_step or 1, settings.pixel_length, settings.pixel_length])[-len(axes) :]
    fields = [distil_beads(fill_holes(image), bead_diameters(settings, image.ndim)) for image in channels]
    psfs = [remove_background(each.psf)[0] for each in fields]
    psfs = [crop_to_light(psf / psf.sum(), psf.shape).astype(np.float32) for psf in psfs]
    shifts = [_chromatic_shift(fields[0], each, shape, steps) for each in fields]
    found: list[tuple[Mapping[str, int], Remark]] = []
    for channel, (beads, shift) in enumerate(zip(fields, shifts, strict=True)):
        if (count := int(beads.is_used.sum())) < BEAD_STATISTICS.min_beads:
            found.append(({"C": channel}, messages.FEW_BEADS(count=count)))
        if not shift["pairs"]:
            found.append(({"C": channel}, messages.SHIFT_UNKNOWN()))
    widths = [
        {"channel": channel, **row}
        for channel, (beads, psf) in enumerate(zip(fields, psfs, strict=True))
        for row in _width_rows(beads, psf, _theory(settings, channel, shape), steps)
    ]
    rows = [
        {"channel": channel, **dict(zip(axes, centre, strict=True)), "rejected": str(rejection)}
        | {f"fwhm_{axis}": width for axis, width in zip(axes, sizes * steps, strict=True)}
        for channel, beads in enumerate(fields)
        for centre, rejection, sizes in zip(beads.centres, beads.rejections, beads.widths, strict=True)
    ]
    shifts = [{"channel": channel, **shift} for channel, shift in enumerate(shifts)]
    return BeadMeasurement(
        from_rows(rows), from_rows(widths), from_rows(shifts), tuple(psfs), gather(found, len(fields)), settings
    )


def _theory(settings: DeconvolutionSettings, channel: int, shape: tuple[int, ...]) -> list[float]:
    """Return the widths in voxels of the PSF that the optics give, or NaN if no NA was given."""
    if not settings.na:
        return [math.nan] * len(shape)
    settings = settings.model_copy(update={"psf_from": "optics", "vary_psf": False})
    psf_ndim(settings, None, len(shape) == 3)  # which names what is missing
    return fine_widths(make_psf(settings, shape, None, channel).values)


def _width_rows(
    beads: BeadField, psf: np.ndarray, theory: Sequence[float], steps: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Yield one channel's rows of `BeadMeasurement.widths`, for x, y and any z."""
    each, (y, x) = beads.widths[beads.is_used] * steps, beads.centres[beads.is_used, -2:].T
    # Tilt is linear across the field, and the objective's own aberrations grow with the square of the radius.
    terms = np.stack([np.ones_like(y), y, x, y**2 + x**2], axis=1)
    is_fitted = len(each) >= BEAD_STATISTICS.min_beads_for_field
    smooth = terms @ np.linalg.lstsq(terms, each)[0] if is_fitted else each * np.nan
    for axis, width in reversed(list(enumerate(fine_widths(psf) * steps))):
        yield {
            "axis": "zyx"[axis - psf.ndim],
            "fwhm": width,
            "theory": theory[axis] * steps[axis],
            "scatter": each[:, axis].std(ddof=1) if len(each) > 1 else math.nan,
            "least": smooth[:, axis].min(),
            "most": smooth[:, axis].max(),
        }


def _chromatic_shift(first: BeadField, other: BeadField, shape: tuple[int, ...], steps: np.ndarray) -> dict[str, float]:
    """Return the shift at the centre, and the magnification, that take the `first` channel's beads to another's.

    Each bead is paired with the nearest, and displacement = shift + dilation·position is fitted without the outliers.
    """
    rules, here, there = BEAD_STATISTICS, first.centres[first.is_used], other.centres[np.isfinite(other.widths).all(1)]
    displacements = there[spatial.KDTree(there[:, -2:]).query(here[:, -2:])[1]] - here
    positions = (here - (np.array(shape) - 1) / 2) * [0, 1, 1][-len(shape) :]  # lateral, and from the centre
    shift, dilation = np.median(displacements, axis=0), 0.0
    for _ in range(rules.rounds):
        errors = displacements - shift - dilation * positions
        limits = [rules.max_mismatch_sigmas * robust_deviation(line) + rules.tolerated_mismatch_px for line in errors.T]
        is_pair = (np.abs(errors) <= limits).all(1)
        if not is_pair.any():
            break
        dilation = _dilation(positions[is_pair, -2:], displacements[is_pair, -2:])
        shift = (displacements - dilation * positions)[is_pair].mean(0)
    lateral = np.hypot(*(displacements - shift - dilation * positions)[:, -2:].T)
    # One pair always agrees with itself, so it must also lie within a bead's own window.
    is_near = len(here) > 1 or np.abs(displacements[:, -2:]).max() < first.psf.shape[-1] / 2
    if np.median(lateral) > rules.max_mismatch_px or not (is_near and is_pair.any()):
        shift, dilation, is_pair = shift * np.nan, math.nan, np.zeros_like(is_pair)
    count = int(is_pair.sum())
    error = math.sqrt(np.sum(lateral[is_pair] ** 2) / (2 * count * (count - 1))) if count > 1 else math.nan
    z, y, x = np.pad(shift * steps, (3 - len(shape), 0)).tolist()
    return {
        "shift_x": x,
        "shift_y": y,
        "shift_z": z,
        "relative_magnification": 1 + dilation,
        "pairs": count,
        "error": error * steps[-1],
    }


def _dilation(positions: np.ndarray, displacements: np.ndarray) -> float:
    """Return the least-squares slope of the displacements against the positions, or 0 unless it is significant."""
    if len(positions) < BEAD_STATISTICS.min_pairs_for_magnification:
        return 0.0
    x, y = positions - positions.mean(0), displacements - displacements.mean(0)
    slope = float(np.vdot(x, y) / np.vdot(x, x))
    standard_error = math.sqrt(np.sum((y - slope * x) ** 2) / (y.size - 3) / np.vdot(x, x))
    return slope if abs(slope) > BEAD_STATISTICS.min_magnification_sigmas * standard_error else 0.0
