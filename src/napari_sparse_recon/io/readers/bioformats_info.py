"""This module reads what Bio-Formats keeps of the original file, in that file's own words: as ImageJ's Info text, or in
OME-XML.
"""

import re
from dataclasses import dataclass
from typing import Any

from ...core.calibration import Optics, microns
from .lsm import lsm_model
from .optics import FLUOVIEW_1000, LEICA_WAVELENGTH, NIKON, objective_from_name, optics_from

_CZI_CHANNEL = r"Information\|Image\|Channel\|"
_ANY_SERIES = r"(?:.*[ |])?"
"""A key may follow the name of its image or its section."""


@dataclass(frozen=True)
class OriginalMetadata:
    """This class finds the optics in the metadata that Bio-Formats kept of the original file."""

    text: str
    """It has lines such as "key #2 = value"."""

    def optics(self, channels: int) -> Optics:
        modes, pinhole = self._values(_CZI_CHANNEL + "AcquisitionMode"), self.pinhole()
        if not modes:
            named = [mode.replace("Widefield Fluorescence,", "") for mode in self._values("Modality")]
            is_scanned = bool(pinhole.get("microscope") or pinhole.get("pinhole_sizes") or self._leica_pinhole())
            modes = [mode for mode in named if "Confocal" in mode] or ["confocal"] * is_scanned
        lens = objective_from_name(self._only(_ANY_SERIES + "Recording Objective") or "")
        apertures = (
            r"Information\|Instrument\|Objective\|LensNA|dObjectiveNA|Numerical Aperture|objectiveLens naValue"
            rf"|{_ANY_SERIES}ObjectiveLens NAValue"
        )
        indices = r"Information\|Image\|RefractiveIndex|dRefractIndex1|Refractive Index|objectiveLens refraction"
        return optics_from(
            channels,
            emission=self._lengths(_CZI_CHANNEL + "EmissionWavelength"),
            excitation=self._lengths(_CZI_CHANNEL + "ExcitationWavelength"),
            na=self._only(apertures) or lens["na"],
            index=self._only(indices),
            immersion=self._only(r"Information\|Instrument\|Objective\|Immersion") or lens["immersion"],
            modes=modes,
            **pinhole,
        )

    def pinhole(self) -> dict[str, Any]:
        """Return the pinhole's arguments of `optics_from`."""
        if pinholes := self._values(_CZI_CHANNEL + "PinholeSizeAiry"):
            modes = self._values(_CZI_CHANNEL + "AcquisitionMode")
            if len(modes) == len(pinholes):  # a camera's channel has a pinhole of 1
                pinholes = [size for size, mode in zip(pinholes, modes, strict=True) if "confocal" in mode.lower()]
            return {"pinholes": pinholes}
        if leica := self._leica_pinhole():
            stated_for = microns(self._only(_ANY_SERIES + "EmissionWavelengthForPinholeAiryCalculation"), "nm")
            return {"pinholes": [leica], "pinhole_wavelength": stated_for or LEICA_WAVELENGTH}
        if sizes := self._values(r"\{?Pinhole Size ?\(um\)\}?"):
            return self._as_built(sizes, NIKON, "wsObjectiveName|sObjective")
        if sizes := self._values(_ANY_SERIES + "DetectionChannel Pinhole Diameter"):
            model = lsm_model(self._values(_ANY_SERIES + "BeamSplitter Filter"))
            return self._as_built(sizes, model, _ANY_SERIES + "Recording Objective")
        if diameters := self._lengths(r"(?:\[.*\] )?PinholeDiameter"):
            return self._as_built(diameters, FLUOVIEW_1000, _ANY_SERIES + "ObjectiveLens Name")
        sizes = self._values("productData pinholeDiameter")
        return {"pinhole_sizes": sizes} if sizes else {}

    def _leica_pinhole(self) -> str | None:
        return self._only(_ANY_SERIES + "PinholeAiry")

    def _as_built(self, sizes: list[Any], microscope: str, objective: str) -> dict[str, Any]:
        power = objective_from_name(self._only(objective) or "")["magnification"]
        return {"pinhole_sizes": sizes, "microscope": microscope, "magnification": power}

    def _values(self, key: str) -> list[str]:
        found = re.findall(rf"^[ \t]*+(?:{key})(?: #\d+)? = (.*)", self.text, re.MULTILINE)
        return [value.rstrip() for value in found]

    def _only(self, key: str) -> str | None:
        return found[0] if len(set(found := self._values(key))) == 1 else None

    def _lengths(self, key: str) -> list[float | None]:
        return [microns(value, "nm") for value in self._values(key)]
