"""This module provides the window that ``sparse-recon demo`` opens."""

from typing import Any

import napari
from qtpy.QtCore import QTimer

from .shell.docks import open_dock


def start_demo(viewer: Any) -> Any:
    """Open the phase widget with its sample, and run it as soon as the window is up."""
    widget = open_dock(viewer, "Phase retrieval")
    widget.open_sample(next(iter(widget.samples)))
    QTimer.singleShot(300, widget.runner.run)
    return widget


def show_demo() -> None:
    start_demo(napari.Viewer(title="napari-sparse-recon demo"))
    napari.run()
