"""This module finds the widget of a method, for the docks that work with any of them."""

from typing import Any

from ..engine.recipes.recipe import Recipe
from .deconvolution.widget import DeconvolutionWidget
from .despeckle.widget import DespeckleWidget
from .flow.widget import FlowWidget
from .phase.index_widget import IndexWidget
from .phase.widget import PhaseWidget
from .segment.widget import SegmentWidget
from .shell.docks import open_dock
from .shell.widget import MethodWidget
from .superres.widget import SuperresWidget
from .undersampled.widget import FourierWidget, SinogramWidget

METHOD_WIDGETS: tuple[type[MethodWidget], ...] = (
    PhaseWidget,
    IndexWidget,
    DeconvolutionWidget,
    DespeckleWidget,
    SuperresWidget,
    FlowWidget,
    FourierWidget,
    SinogramWidget,
)


def open_method_widget(viewer: Any, function: str) -> MethodWidget:
    wanted = next((widget for widget in METHOD_WIDGETS if widget.method.name == function), None)
    if wanted is None:
        raise ValueError(f"No reconstruction widget takes the settings of {function}.")
    opened = open_dock(viewer, wanted.dock or wanted.method.title)
    widget = opened if isinstance(opened, wanted) else opened.findChild(wanted)
    widget.reveal()
    return widget


def labels_in(recipe: Recipe) -> dict[str, str]:
    """Return what the widgets of a recipe's steps call their settings."""
    widgets: tuple[type[MethodWidget], ...] = (*METHOD_WIDGETS, SegmentWidget)
    plans = {widget.method.name: widget.plan for widget in widgets}
    labels: dict[str, str] = {}
    for step in recipe.steps:
        labels |= plans.get(step.method.name, MethodWidget.plan).labels_of(step.method)
    return labels
