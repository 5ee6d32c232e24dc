"""This module describes how a method's form is laid out and worded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...core.method import Method

INPUT, SMOOTHING, SOLVER, EXTRA_LAYERS = "Input", "Smoothing", "Solver", "Extra layers"

_SHARED_GROUPS = {
    INPUT: ("axes", "skip_outliers"),
    SMOOTHING: ("weight", "degree", "operator", "form", "corner"),
    EXTRA_LAYERS: ("residual", "data_weights"),
    SOLVER: ("max_iter", "tol", "boundary", "device", "scheduler", "output"),
}
_SHARED_CHOICES: Mapping[str, Mapping[Any, str]] = {
    "method": {
        "hdtv": "Smooth, with ridges",
        "tv": "Flat patches",
        "huber": "Edges and ramps",
        "student-t": "Strong edges",
        "tikhonov": "Soft and linear",
    },
    "boundary": {"open": "the scene goes on", "periodic": "they wrap around"},
    "domain": {"log": "logarithmic"},
}
_SHARED_LABELS = {
    "boundary": "Beyond the edges",
    "corner": "Edge threshold",
    "degree": "Derivative order",
    "operator": "Derivatives",
}


@dataclass(frozen=True)
class FormPlan:
    """A form plan says how a method's form is laid out and worded."""

    facts: tuple[str, ...] = ()
    """These are the voxel size and the optics, which are always in view, each with where it came from."""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """These are the rows under each heading of Advanced."""
    choices: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    """This holds, by setting, plain words for its values."""
    labels: Mapping[str, str] = field(default_factory=dict)
    pinned: tuple[str, ...] = ()
    """These are choices that stay at the top even if a sample supplies them."""
    blanks: Mapping[str, str] = field(default_factory=dict)
    """This holds, by setting, what its empty field says, if that is not what the setting declares."""
    only: tuple[str, ...] = ()
    """If any rows are named here, the form has no others."""
    needing_axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """These rows are withheld if the input extends along none of the axes of a key under which they are listed."""

    def label(self, name: str, declared: str = "") -> str:
        return self.labels.get(name) or _SHARED_LABELS.get(name) or declared or name.replace("_", " ").capitalize()

    def labels_of(self, method: Method) -> dict[str, str]:
        """Return what the form calls each of the arguments of a method's function."""
        model = method.settings
        declared = {name: model.presentation(name).label for name in model.model_fields}
        declared |= {spec.name: spec.shown.label for spec in method.array_inputs} | {"axes": ""}
        return {name: self.label(name, label) for name, label in declared.items()}

    def idle_rows(self, sizes: Mapping[str, int]) -> set[str]:
        """Return the rows that cannot act on an input with these `sizes` along its axes."""
        long_axes = {axis for axis, size in sizes.items() if size > 1}
        return {name for axes, names in self.needing_axes.items() if long_axes.isdisjoint(axes) for name in names}

    def wording(self, name: str, value: Any) -> str:
        """Return the words for a value of a setting.

        A method keeps its code in brackets, because that is its name in Python, recipes and the manual.
        """
        plain = {**_SHARED_CHOICES.get(name, {}), **self.choices.get(name, {})}.get(value)
        return str(value) if plain is None else f"{plain} ({value})" if name == "method" else plain

    def headings(self) -> list[str]:
        return list(
            dict.fromkeys([INPUT, *(name for name in self.groups if name not in _SHARED_GROUPS), *_SHARED_GROUPS])
        )

    def group(self, name: str) -> str:
        listed = (*self.groups.items(), *_SHARED_GROUPS.items())
        return next((heading for heading, names in listed if name in names), INPUT)
