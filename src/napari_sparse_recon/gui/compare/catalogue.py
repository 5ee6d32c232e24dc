"""This module lists the widgets whose results can be compared."""

from typing import Any

from ..deconvolution.widget import DeconvolutionWidget
from ..despeckle.widget import DespeckleWidget
from ..flow.widget import FlowWidget
from ..phase.widget import PhaseWidget
from ..shell.docks import open_dock
from ..shell.widget import MethodWidget
from ..superres.widget import SuperresWidget
from ..undersampled.widget import FourierWidget, SinogramWidget

METHOD_WIDGETS: tuple[type[MethodWidget], ...] = (
    PhaseWidget,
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
