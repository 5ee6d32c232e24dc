"""A method with a known answer, for testing the engine and the shell apart from any real solver."""

import math
import time
from itertools import count
from typing import Literal

import numpy as np
from scipy import ndimage

from napari_sparse_recon.core.messages import Message, smallest
from napari_sparse_recon.core.method import ArrayInput, Layout, Method, Output, Plan, Step
from napari_sparse_recon.core.settings import WeightedSettings, setting

DARK = Message("toy.dark", "The frame goes down to {level:g}: add an offset.", "Dark.", "Add.", smallest("level"))


class ToySettings(WeightedSettings):
    method: Literal["box"] = setting("box", "The only one.", basic=True)
    zoom: int = setting(1, "Upsampling along X.", ge=1)
    neighbors: int = setting(0, "Z planes to average on each side.", ge=0)
    delay: float = setting(0.0, "Time per iteration.", unit="s")
    fail: Literal["never", "raise", "nan"] = setting("never", "What goes wrong at the fifth iteration.")


class Toy(Method):
    """Converges geometrically to a 3×3 mean, times the strength and the mask, plus the offset."""

    name = "toy"
    title = "Toy"
    settings = ToySettings
    array_inputs = (ArrayInput("mask", "A factor."), ArrayInput("offset", "Added.", per_channel=True))

    def layout(self, sizes, settings, arrays):
        output = Output("YX", (sizes["Y"], sizes["X"] * settings.zoom))
        neighbors = ("Z", settings.neighbors) if settings.neighbors else None
        return Layout("YX", {"data": output}, {"mask": "YX"}, neighbors, is_local=True)

    def memory(self, shape, settings, plan):
        return 40 * math.prod(shape)

    def prepare(self, frame, settings):
        resolved = settings.filled(weight=1 + abs(float(np.nanmean(frame.data))), max_iter=100, tol=1e-7)
        return Plan(resolved, None, ("a note",), halo={"Y": 1, "X": 1})

    def iterate(self, frame, plan):
        settings = plan.settings
        plane = frame.data.mean(0) if settings.neighbors else frame.data
        answer = ndimage.uniform_filter(plane, 3) * settings.strength * frame.arrays.get("mask", 1)
        answer = np.repeat(answer + np.sum(frame.arrays.get("offset", 0)), settings.zoom, 1).astype(np.float32)
        estimate = np.zeros_like(answer) if frame.start is None else frame.start
        for iteration in count(1):
            time.sleep(settings.delay)
            if iteration == 5 and settings.fail == "raise":
                raise RuntimeError("the toy broke")
            estimate += (answer - estimate) / 2
            if iteration == 5 and settings.fail == "nan":
                estimate[0, 0] = np.nan
            change = 0.5**iteration + 0 * float(estimate[0, 0])
            yield Step(change, lambda: {"data": estimate}, warnings=lambda: _check(plane))


def _check(plane):
    return [DARK(level=plane.min())] if plane.min() <= -100 else []
