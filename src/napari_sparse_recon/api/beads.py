"""This module defines `measure_beads` and `save_microscope`."""

from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..core.calibration import CalibratedImage
from ..core.result import issue_warnings
from ..engine.beads import measure_image, save_measurement
from ..methods.deconvolution.bead_measurement import BeadMeasurement


def measure_beads(
    image: ArrayLike | CalibratedImage,
    *,
    bead_diameter: float = 0.0,
    pixel_size: float | None = None,
    z_step: float | None = None,
    axes: str | None = None,
    **optics: Any,
) -> BeadMeasurement:
    """Measure the PSF of each channel, and the chromatic shift between them, on a field of fluorescent beads.

    Parameters
    ----------
    image
        A plane or a stack, perhaps with channels. One from `read_image` brings its axes, voxel size and optics.
    bead_diameter
        In µm. The beads' own blur is taken out of the PSFs and the widths.
    pixel_size, z_step
        In µm. Without them, lengths are in voxels.
    axes
        Such as "CZYX".
    optics
        The `microscope`, `na`, `wavelength` and so on, as `deconvolve` takes them, to compare with theory.

    Returns
    -------
    BeadMeasurement
        Tables of the ``beads``, the ``widths`` and the ``shifts``, and the ``psfs``.
    """
    given = {"bead_diameter": bead_diameter, "pixel_size": pixel_size, "z_step": z_step, **optics}
    measurement = measure_image(image, given, axes)
    issue_warnings(measurement.warnings)
    return measurement


def save_microscope(beads: BeadMeasurement, name: str, *, overwrite: bool = False) -> Path:
    """Keep measured beads under a name, which `deconvolve`, its widget and recipes take as `saved_microscope`.

    Parameters
    ----------
    beads
        What `measure_beads` returned.
    name
        Such as "63x oil". One that ends in ".npz" is a file instead, which can be shared.
    overwrite
        Replace a microscope of that name.

    Returns
    -------
    pathlib.Path
        The file.
    """
    return save_measurement(beads, str(name), overwrite=overwrite)
