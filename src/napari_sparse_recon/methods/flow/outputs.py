"""The arrays that are made from a solved field."""

from collections.abc import Callable

import numpy as np

from ...core.method import Frame
from ...metrics import flow as figures
from .curves import label_vessels
from .measured import Measured
from .phase_contrast.vessels import mean_magnitude
from .settings import FlowSettings
from .units import gradient_unit


class Outputs:
    def __init__(self, frame: Frame, flow: Measured, settings: FlowSettings) -> None:
        self._frame, self._flow, self._settings = frame, flow, settings
        self._grid = frame.data.shape[1:] if "C" in frame.axes else frame.data.shape
        self._space = self._grid[1:] if "T" in frame.axes else self._grid
        self._inside = flow.uncrop(flow.inside)

    def of(self, solved: np.ndarray) -> dict[str, np.ndarray]:
        flow = self._flow
        field = flow.restore(solved)
        outputs = {
            "data": flow.components.to_given_order(field).reshape(self._frame.data.shape),
            "mask": self._inside.view(np.uint8).reshape(self._grid),
            "replaced": flow.uncrop(flow.inside & ~flow.known).view(np.uint8).reshape(self._grid),
        }
        if len(field) == 1:
            outputs["vessels"] = vessels_of(self._frame, field[0, :, 0])
        if self._settings.divergence:
            outputs["divergence"] = self._derived(figures.divergence, field)
        if self._settings.vorticity:
            outputs["vorticity"] = self._derived(figures.vorticity, field)
        return outputs

    def _derived(self, figure: Callable[..., np.ndarray], field: np.ndarray) -> np.ndarray:
        settings, space = self._settings, self._space
        frames = [
            figure(field[:, t].reshape(-1, *space), settings.steps(len(space)), mask.reshape(space))
            for t, mask in enumerate(self._inside)
        ]
        series = np.nan_to_num(np.stack(frames, -1 - len(space)), copy=False)
        series *= np.float32(gradient_unit(settings.velocity_unit, settings.spacing is not None).factor)
        return series if "T" in self._frame.axes else series.squeeze(-1 - len(space))


def vessels_of(frame: Frame, velocity: np.ndarray) -> np.ndarray:
    """The labels of a result (T, Y, X), which is exactly zero outside its fluid."""
    mask, magnitude = (
        np.nan_to_num(frame.arrays[name]).reshape(-1, *velocity.shape[1:]) if name in frame.arrays else None
        for name in ("mask", "magnitude")
    )
    brightness = None if magnitude is None else mean_magnitude(magnitude)
    return label_vessels(velocity, None if mask is None else mask.max(0), brightness)
