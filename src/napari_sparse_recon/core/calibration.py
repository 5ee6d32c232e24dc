"""What a file or a layer says about its pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

STOKES_RATIO = 0.92
"""The excitation of a usual dye over its emission."""


@dataclass(frozen=True)
class Optics:
    """The microscope, as far as it is recorded. Lengths are in µm."""

    wavelengths: tuple[float | None, ...] = ()
    """Emission or illumination wavelength of each channel."""
    excitation_wavelengths: tuple[float | None, ...] = ()
    na: float | None = None
    immersion_index: float | None = None
    confocal: bool | None = None
    z_positions: tuple[float, ...] = ()
    """Stage position of each plane, where the file lists them."""
    angles: tuple[float, ...] = ()
    """A tomographic scan has one angle, in degrees, for each projection."""
    spinning_disc: bool = False
    """Whether a `confocal` microscope is of that kind."""
    pinhole: float | None = None
    """Its diameter in Airy units, as a mean over the channels."""
    pinhole_size: float | None = None
    """Its diameter as built, where that is what the file gives."""
    other_kind: str = ""
    """Where it is neither widefield nor confocal: "two-photon", "light-sheet", or else the file's own words."""

    @property
    def microscope(self) -> str | None:
        """Its kind, as deconvolution names it: None if the file is silent, and "unknown" if there is no such model."""
        if self.other_kind:
            return self.other_kind if self.other_kind in ("two-photon", "light-sheet") else "unknown"
        if self.confocal is None:
            return None
        return "spinning-disc" if self.spinning_disc else "confocal" if self.confocal else "widefield"

    @property
    def estimated_wavelengths(self) -> tuple[float | None, ...]:
        """The `wavelengths`, with those that only some channels lack estimated from their lasers."""
        if len(self.excitation_wavelengths) != len(self.wavelengths) or self.other_kind == "two-photon":
            return self.wavelengths
        pairs = zip(self.wavelengths, self.excitation_wavelengths, strict=True)
        return tuple(emitted or (laser and round(laser / STOKES_RATIO, 3)) for emitted, laser in pairs)

    def of_channel(self, index: int) -> Self:
        own = slice(index, index + 1)
        return replace(self, wavelengths=self.wavelengths[own], excitation_wavelengths=self.excitation_wavelengths[own])


@dataclass(frozen=True)
class Channel:
    name: str = ""
    colour: str | None = None
    """As #rrggbb."""


@dataclass(frozen=True)
class Calibration:
    """The physical facts from which `Method.calibrate` fills in settings."""

    sizes: Mapping[str, int]
    """Length of each axis, by letter and in order."""
    spacing: Mapping[str, float] = field(default_factory=dict)
    """Step in µm (seconds for T) of the axes for which it is known."""
    optics: Optics = Optics()


@dataclass(frozen=True, eq=False)
class CalibratedImage:
    """An array with its axes and voxel size.

    Attributes
    ----------
    data
        A NumPy array, or a dask array where the file is read lazily.
    axes
        One letter for each axis, such as "ZCYX".
    scale
        The step along each axis: µm for lengths, seconds for time, and 1 where it is unknown.
    units
        For each axis "µm", "s", or "" where the step is unknown.
    optics
        What the file records of the microscope.
    recipe
        The recipe that made this image, if it is one of our results.
    """

    data: Any = field(repr=False)
    axes: str
    scale: tuple[float, ...]
    units: tuple[str, ...]
    optics: Optics = Optics()
    recipe: dict[str, Any] | None = field(default=None, repr=False)

    @property
    def calibration(self) -> Calibration:
        known = {axis: step for axis, step, unit in zip(self.axes, self.scale, self.units, strict=True) if unit}
        return Calibration(dict(zip(self.axes, self.data.shape, strict=True)), known, self.optics)


def typed_spacing(typed: Mapping[str, Any], axes: str, known: Mapping[str, float]) -> dict[str, float]:
    """Return the steps that a method's `typed` settings give these `axes`, where they are not the `known` ones."""
    space, spacing = "".join(axis for axis in "ZYX" if axis in axes), typed.get("spacing")
    if isinstance(spacing, list | tuple):
        steps = dict(zip(space[::-1], spacing[::-1], strict=False))
    else:
        steps = dict.fromkeys(space, spacing)
    if (pixel := typed.get("pixel_size")) and pixel != known.get("X"):
        steps |= {"Y": pixel, "X": pixel}
    steps |= {axis: typed[name] for axis, name in (("Z", "z_step"), ("T", "frame_interval")) if typed.get(name)}
    return {axis: abs(step) for axis, step in steps.items() if step and axis in axes and abs(step) != known.get(axis)}
