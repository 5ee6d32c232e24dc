"""This module describes how a method's form is laid out and worded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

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

    def label(self, name: str) -> str | None:
        return self.labels.get(name) or _SHARED_LABELS.get(name)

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
