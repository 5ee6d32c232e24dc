"""This module computes a pinhole in Airy units, from its size as built.

Between the objective's image and the pinhole, each make of scan head magnifies by a factor that its files leave out.
"""

import re
from collections.abc import Sequence

ZEISS_710, ZEISS_510, NIKON, FLUOVIEW_1000 = "LSM 710", "LSM 510", "Nikon", "FV1000"
LEICA_WAVELENGTH = 0.58
"""This is in µm. Leica states a pinhole's Airy units for this light, unless the file names another."""

# By a pattern for the microscope's name. The first that matches counts.
_HEAD_MAGNIFICATIONS = {
    r"spinning|\bcsu": 1.0,  # a disc lies in the objective's own image
    r"lsm ?(710|780|880)": 1.74,  # from files that state both the size and the Airy units
    r"leica|\btcs\b|stellaris": 3.0,  # likewise
    r"nikon": 1.0,  # this and the rest are the figures in common use, and were not checked against a file
    r"lsm ?510": 3.33,
    r"fv ?1[02]00": 3.82,
}
_AIRY_DIAMETER = 1.22
"""This is in wavelengths over the NA."""
_MIDDLE_WAVELENGTH = 0.55
"""This is in µm. It is within a fifth of any visible light, which is closer than assuming a pinhole."""


def head_magnification(microscope: str) -> float | None:
    found = (factor for name, factor in _HEAD_MAGNIFICATIONS.items() if re.search(name, microscope, re.IGNORECASE))
    return next(found, None)


def airy_units(
    diameters: Sequence[float | None], wavelengths: Sequence[float | None], na: float, magnification: float
) -> list[float | None]:
    """Return each pinhole in Airy units.

    `diameters` are in µm, in an image that is magnified this much: one for each wavelength, or else for all.
    """
    known = [wavelength for wavelength in wavelengths if wavelength]
    mean = sum(known) / len(known) if known else _MIDDLE_WAVELENGTH
    own = wavelengths if len(wavelengths) == len(diameters) else [None] * len(diameters)
    return [
        diameter and diameter / magnification / (_AIRY_DIAMETER * (wavelength or mean) / na)
        for diameter, wavelength in zip(diameters, own, strict=True)
    ]


def at_emission(
    pinholes: Sequence[float | None], stated_for: float, wavelengths: Sequence[float | None]
) -> list[float | None]:
    """Convert Airy units that are `stated_for` one wavelength, as Leica's are, to those of each channel's emission."""
    known = wavelengths if any(wavelengths) else [_MIDDLE_WAVELENGTH]
    each = pinholes if len(pinholes) == len(known) else [*pinholes[:1]] * len(known)
    return [
        pinhole and wavelength and pinhole * stated_for / wavelength
        for pinhole, wavelength in zip(each, known, strict=False)
    ]
