"""The optics in the text that Bio-Formats leaves in ImageJ's Info, which is in the words of the original format."""

import re

from ...core.calibration import Optics
from ...core.units import microns, number
from .optics import optics_from
from .pinholes import FLUOVIEW_1000, NIKON

AIRY_KEYS = r"Information\|Image\|Channel\|PinholeSizeAiry|.*\bPinholeAiry"
"""Zeiss's and Leica's."""


def info_optics(info: str, channels: int) -> Optics:
    def values(key: str) -> list[str]:
        return re.findall(rf"^[ \t]*(?:{key})(?: #\d+)? = (.*?)\s*$", info, re.MULTILINE)

    def only(key: str) -> str | None:
        return found[0] if len(set(found := values(key))) == 1 else None

    def lengths(key: str) -> list[float | None]:
        return [microns(value, "nm") for value in values(key)]

    channel = r"Information\|Image\|Channel\|"
    modes, pinholes = values(channel + "AcquisitionMode"), values(AIRY_KEYS)
    if len(modes) == len(pinholes):  # a camera's channel has a pinhole of 1
        pinholes = [pinhole for pinhole, mode in zip(pinholes, modes, strict=True) if "confocal" in mode.lower()]
    nikon, olympus = values(r"\{?Pinhole Size ?\(um\)\}?"), lengths(r"(?:\[.*\] )?PinholeDiameter")
    named = re.search(r"([0-9.]+)x", only("wsObjectiveName|sObjective") or "")
    return optics_from(
        channels,
        emission=lengths(channel + "EmissionWavelength"),
        excitation=lengths(channel + "ExcitationWavelength"),
        na=only(
            r"Information\|Instrument\|Objective\|LensNA|dObjectiveNA|Numerical Aperture"
            r"|(?:\[.*\] )?ObjectiveLens NAValue|objectiveLens naValue"
        ),
        index=only(r"Information\|Image\|RefractiveIndex|dRefractIndex1|Refractive Index|objectiveLens refraction"),
        immersion=only(r"Information\|Instrument\|Objective\|Immersion"),
        modes=modes if len(modes) == channels else ["confocal"] * bool(nikon or olympus),
        pinholes=pinholes,
        pinhole_sizes=nikon or olympus or values("productData pinholeDiameter"),
        magnification=named[1] if named else number(only(r"dObjectiveMag|(?:\[.*\] )?Magnification")),
        microscope=NIKON if nikon else FLUOVIEW_1000 if olympus else "",
    )
