"""This module makes `Optics` from the values that a file lists, leaving out whatever is implausible or ambiguous."""

import re
from collections.abc import Sequence
from typing import Any

from ...core.calibration import Optics
from ...core.units import number
from .pinholes import airy_units, at_emission, head_magnification

_IMMERSION = {"air": 1.0, "water": 1.333, "waterdipping": 1.333, "glycerol": 1.47, "oil": 1.518}
_MEDIA = {"dry": "air", "w": "water", "glyc": "glycerol"} | {name: name for name in _IMMERSION}
# By a pattern for the words that files use. The first that matches counts.
_KINDS = {
    "two-photon": r"(multi|two|2).?photon|second.?harmonic",
    "light-sheet": r"light.?sheet|\bspim\b",
    "spinning-disc": r"spinning",
    "confocal": r"confocal|laser.?scanning",
    "transmitted": r"bright.?field|transmi",
    "widefield": r"wide.?field|tirf|total.?internal",
}
_HAS_PINHOLE = {"spinning-disc": True, "confocal": True, "transmitted": False, "widefield": False}
_NO_KIND = r"(?:unknown|generic|none|fluorescence|microscope|\W)*+"


def optics_from(
    channels: int,
    *,
    emission: Sequence[float | None] = (),
    excitation: Sequence[float | None] = (),
    na: Any = None,
    index: Any = None,
    immersion: str | None = None,
    modes: Sequence[str] = (),
    z_positions: Sequence[float] = (),
    pinholes: Sequence[Any] = (),
    pinhole_wavelength: float | None = None,
    pinhole_sizes: Sequence[Any] = (),
    magnification: Any = None,
    microscope: str = "",
) -> Optics:
    """Return the optics that these values give.

    Wavelengths are in µm. `modes` are in the file's own words, for each channel.

    `pinholes` are in Airy units, of the emission or else of a `pinhole_wavelength`. Failing those, `pinhole_sizes` in
    µm are converted, if the objective's `magnification` and the `microscope`'s name allow.
    """
    aperture = _within(na, 0.001, 2)
    medium = _within(index, 1, 2.5) or _IMMERSION.get(str(immersion).lower())
    kind = _one_kind(modes)
    emitted, excited = _per_channel(emission, channels), _per_channel(excitation, channels)
    sizes = [_within(size, 1, 2000) for size in pinhole_sizes]
    head, objective = head_magnification(" ".join([*modes, microscope])), _within(magnification, 0.5, 250)
    if pinhole_wavelength:
        pinholes = at_emission([*map(number, pinholes)], pinhole_wavelength, emitted)
    if not any(map(number, pinholes)) and aperture and head and objective:
        pinholes = airy_units(sizes, emitted or excited, aperture, head * objective)
    return Optics(
        pinhole=_mean_pinhole([_within(pinhole, 0.05, 20) for pinhole in pinholes], modes),
        pinhole_size=_mean_pinhole(sizes, modes),
        wavelengths=emitted,
        excitation_wavelengths=excited,
        na=aperture,
        immersion_index=medium if medium and medium >= (aperture or 0) else None,
        confocal=_HAS_PINHOLE.get(kind),
        spinning_disc=kind == "spinning-disc",
        other_kind="" if kind in _HAS_PINHOLE else kind,
        z_positions=tuple(z_positions) if len(set(z_positions)) > 1 else (),
    )


def objective_from_name(name: str) -> dict[str, Any]:
    """Return arguments of `optics_from`, from a name such as "Plan-Neofluar 40x/1.30 Oil"."""
    aperture = re.search(r"[0-9] ?x ?/ ?([0-9][.,][0-9]+)", name, re.IGNORECASE)
    power = re.search(r"(?<![0-9.])([0-9.]+) ?x", name, re.IGNORECASE)
    words = re.findall("[a-z]+", name.lower())
    medium = next((_MEDIA[word] for word in words if word in _MEDIA), None)
    return {"na": aperture and aperture[1].replace(",", "."), "immersion": medium, "magnification": power and power[1]}


def _mean_pinhole(values: Sequence[float | None], modes: Sequence[str]) -> float | None:
    """Return the mean pinhole of the channels. A camera's channel may list one that it never used."""
    if len(modes) == len(values):
        values = [value for value, mode in zip(values, modes, strict=True) if _HAS_PINHOLE.get(_kind(mode), True)]
    known = [value for value in values if value]
    return round(sum(known) / len(known), 2) if known else None


def _within(value: Any, least: float, most: float) -> float | None:
    parsed = number(value)
    return round(parsed, 9) if parsed is not None and least <= parsed <= most else None


def _per_channel(wavelengths: Sequence[float | None], channels: int) -> tuple[float | None, ...]:
    """Return a wavelength for each channel, or none.

    A list of another length is left over from before channels were split or merged.
    """
    plausible = tuple(_within(wavelength, 0.1, 20) for wavelength in wavelengths)
    plausible *= channels if len(plausible) == 1 else 1
    return plausible if len(plausible) == channels and any(plausible) else ()


def _one_kind(modes: Sequence[str]) -> str:
    """Return the kind of microscope of all the channels. One of transmitted light says nothing about the others."""
    kinds = {_kind(mode) for mode in modes} - {""}
    return " and ".join(sorted(kinds - {"transmitted"} or kinds))


def _kind(mode: str) -> str:
    """Return one of `_KINDS`, or the file's own words for another, or nothing if they name none."""
    if re.fullmatch(_NO_KIND, mode, re.IGNORECASE):
        return ""
    return next((kind for kind, words in _KINDS.items() if re.search(words, mode, re.IGNORECASE)), mode.strip())
