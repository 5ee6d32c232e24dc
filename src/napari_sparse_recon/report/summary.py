"""This module takes from a result what a report says of it, and none of its pixels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from pydantic import BaseModel, field_validator

from ..core.calibration import Optics
from ..core.messages import Remark, as_remark
from ..core.method import Method
from ..core.places import RemarksByPlace
from ..core.result import limit_notes
from ..core.settings import Presentation
from ..io.stored import StoredImage
from ..methods import all_methods

OPTICS = (
    *("microscope", "na", "na_illumination", "wavelength", "excitation_wavelength", "immersion_index", "sample_index"),
    *("medium_index", "pinhole", "pinhole_spacing", "sheet_thickness", "depletion_wavelength", "depletion_factor"),
    *("pixel_size", "z_step", "z", "spacing", "frame_interval"),
)
"""These settings describe the acquisition, in whichever method has them."""
_STOPPING = ("max_iter", "tol")
_MOST_LISTED = 8
"""A longer list of numbers, such as the angles of a scan, is given by its ends."""


class RecordedStep(BaseModel):
    """This is one step of a result's recipe, with the words that its method has for its settings."""

    function: str
    axes: str | None = None
    settings: dict[str, Any] = {}
    channels: list[dict[str, Any]] = []
    """This is what was chosen from the data, for each channel."""
    from_file: dict[str, Any] = {}
    only_channels: list[int] = []
    takes: dict[str, Any] = {}
    arrays: list[str] = []
    """These are the names of its array inputs."""
    is_in_microns: bool = True
    """This is False if the result has no pixel size, as a flow field has none whose spacing is in no unit."""

    @field_validator("arrays", mode="before")
    @classmethod
    def _names_only(cls, arrays: Any) -> Any:
        return list(arrays) if isinstance(arrays, dict) else arrays

    @property
    def method(self) -> Method | None:
        """Return its method, unless a later release made it with one that this release lacks."""
        return all_methods().get(self.function)

    @property
    def title(self) -> str:
        return self.method.title if self.method else self.function

    @cached_property
    def fitted(self) -> list[str]:
        """Return the settings that were chosen from the data, but not the limits of the solver."""
        return [name for name in next(iter(self.channels), ()) if name not in _STOPPING and self.applies(name)]

    @cached_property
    def given(self) -> dict[str, Any]:
        """Return the settings that were typed, were read from the file, or kept their defaults."""
        automatic = next(iter(self.channels), ())
        return {
            name: value
            for name, value in self.settings.items()
            if name not in automatic and value not in (None, "auto") and self.applies(name)
        }

    def applies(self, name: str) -> bool:
        return self._shown(name).applies(self.settings)

    def is_default(self, name: str) -> bool:
        field = self.method.settings.model_fields.get(name) if self.method else None
        return field is not None and field.default == self.settings[name]

    def label(self, name: str) -> str:
        """Return what a widget calls a setting or an array input."""
        return self._shown(name).label or name.replace("_", " ").capitalize()

    def unit(self, name: str) -> str:
        """Return a setting's unit. A size within an image that has no pixel size is in pixels."""
        if name == "spacing" and not self.is_in_microns:
            return ""
        unit, scales = self._shown(name).unit, {"spacing", "pixel_size"} & self.settings.keys()
        is_uncalibrated = bool(scales) and not any(self.settings[scale] for scale in scales)
        return "px" if unit == "µm" and is_uncalibrated and name not in OPTICS else unit

    def _shown(self, name: str) -> Presentation:
        if not (method := self.method):
            return Presentation()
        if name in method.settings.model_fields:
            return method.settings.presentation(name)
        return next((spec.shown for spec in method.array_inputs if spec.name == name), Presentation())


def steps_of(recipe: Mapping[str, Any] | None) -> list[RecordedStep]:
    """Return the steps of a result's recipe, first to last, or raise a `ValueError`."""
    return [RecordedStep.model_validate(step) for step in (*recipe.get("before", ()), recipe)] if recipe else []


@dataclass(frozen=True, eq=False)
class ResultSummary:
    """This is what a result records of how it came about."""

    steps: Sequence[RecordedStep]
    release: str
    optics: Optics
    channel_names: Sequence[str]
    """These are the names of the channels that were worked on, if the file has any."""
    position_names: Sequence[str]
    warnings: Sequence[Remark]
    notes: Sequence[Remark]
    checksum: int | None
    label_counts: Sequence[float] = ()
    """For labels, this is how many a frame has on average, at each position."""

    @classmethod
    def of(cls, image: StoredImage) -> Self:
        steps, names = steps_of(image.recipe), [channel.name for channel in image.channels]
        for step in steps:
            step.is_in_microns = bool(set(image.calibration.spacing) - {"T"})
        if steps and (chosen := steps[-1].only_channels) and len(names) > max(chosen):
            names = [names[index] for index in chosen]
        notes = (*image.result_notes, *limit_notes(image.run.get("converged", True), len(image.run.get("changes", ()))))
        return cls(
            steps,
            image.release,
            image.optics,
            names if all(names) else [],
            image.position_names,
            image.warnings,
            [as_remark(note) for note in notes],
            image.run.get("checksum"),
            image.run.get("labels_per_frame", ()),
        )

    def at_each_position(self) -> list[Self]:
        """Return it for each position, with only the remarks and the figures that hold there."""
        warnings, notes = (RemarksByPlace(remarks, "P") for remarks in (self.warnings, self.notes))
        return [
            replace(
                self,
                warnings=warnings.at({"P": position}),
                notes=notes.at({"P": position}),
                label_counts=self.label_counts[position : position + 1],
            )
            for position in range(len(self.position_names))
        ]

    @property
    def setting_labels(self) -> dict[str, str]:
        return {name: step.label(name) for step in self.steps for name in (*step.settings, *step.arrays)}

    def channel_name(self, index: int) -> str:
        return self.channel_names[index] if index < len(self.channel_names) else f"channel {index}"


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def in_words(value: Any) -> str:
    """Return the value of a setting as a paper would print it."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    if not isinstance(value, list | tuple):
        return str(value)
    if len(value) > _MOST_LISTED:
        return f"{len(value)} values from {in_words(value[0])} to {in_words(value[-1])}"
    return " / ".join(map(in_words, value))


def with_unit(text: str, unit: str) -> str:
    return text + unit if unit in ("", "°", "%") else f"{text} {unit}"
