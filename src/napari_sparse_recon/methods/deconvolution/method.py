"""Deconvolution as the engine sees it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...core.axes import picture_axes, require_axes
from ...core.calibration import Calibration
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Step
from ...core.settings import Presentation
from ...numerics.blur import COLUMN_MEMORY
from .grid import Grid, upsampling
from .planning import DeconvolutionPlan, make_plan
from .problem import Model, Problem
from .psf import Psf, psf_ndim
from .regularized import regularized
from .richardson_lucy import richardson_lucy
from .settings import MEASURED, DeconvolutionSettings


class Deconvolution(Method[DeconvolutionSettings, Model]):
    name = "deconvolve"
    title = "Deconvolution"
    settings = DeconvolutionSettings
    array_inputs = (
        ArrayInput(
            "psf",
            "An image of the PSF, or of beads. A 2-D one works on a stack plane by plane.",
            Presentation("PSF image", basic=True, when=MEASURED),
            per_channel=True,
        ),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return picture_axes(shape)

    def calibrate(self, calibration: Calibration) -> dict[str, Any]:
        optics, channels = calibration.optics, calibration.sizes.get("C", 1)

        def per_channel(values: tuple[float | None, ...]) -> Any:
            if len(set(values)) == 1:
                return values[0]
            return values if len(values) == channels and all(values) else None

        known = {
            "pixel_size": calibration.spacing.get("X"),
            "z_step": calibration.spacing.get("Z"),
            "na": optics.na,
            "immersion_index": optics.immersion_index if (optics.immersion_index or 0) > (optics.na or 0) else None,
            "wavelength": per_channel(optics.wavelengths),
            "excitation_wavelength": per_channel(optics.excitation_wavelengths),
            "microscope": None if optics.confocal is None else "confocal" if optics.confocal else "widefield",
        }
        return {name: value for name, value in known.items() if value is not None}

    def layout(
        self, sizes: Mapping[str, int], settings: DeconvolutionSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("YX", "".join(sizes), "Deconvolution")
        settings.check_channels(sizes.get("C", sizes.get("S", 1)))
        is_stack = sizes.get("Z", 1) > 1
        axes = "ZYX"[-psf_ndim(settings, arrays.get("psf"), is_stack) :]
        if settings.upsample > 1 and settings.upsample_axis not in axes:
            raise ValueError("upsample_axis is Z, but the image is solved in planes: choose Y or X, or a 3-D psf.")
        shape = tuple(sizes[axis] * factor for axis, factor in zip(axes, upsampling(settings, axes), strict=True))
        notes = ("the PSF is 2-D, so the stack is solved plane by plane",) if is_stack and axes == "YX" else ()
        outputs = {"data": Output(axes, shape)}
        if settings.residual:
            outputs["residual"] = Output(axes, tuple(sizes[axis] for axis in axes))
        return Layout(axes, outputs, notes=notes)

    def memory(self, shape: tuple[int, ...], settings: DeconvolutionSettings, plan: DeconvolutionPlan | None) -> int:
        grid = Grid.around(shape, plan.state.psf if plan else Psf(np.ones((1,) * len(shape)), ""), settings)
        # Besides the problem's own arrays, mapping its detail takes more than Richardson-Lucy itself.
        copies = 10 if settings.method == "richardson-lucy" else 10.5 + 1.15 * settings.copies(len(shape))
        copies += 2 * COLUMN_MEMORY * grid.is_deep
        return int(4 * copies * math.prod(grid.shape)) + (plan.state.psf.values.nbytes if plan else 0)

    def is_local(self, settings: DeconvolutionSettings) -> bool:
        return settings.boundary == "open"

    def prepare(self, frame: Frame, settings: DeconvolutionSettings) -> DeconvolutionPlan:
        return make_plan(frame, settings)

    def iterate(self, frame: Frame, plan: DeconvolutionPlan) -> Iterator[Step]:
        problem = Problem(frame.data, plan.settings, plan.state)
        return (
            richardson_lucy(problem) if plan.settings.method == "richardson-lucy" else regularized(problem, frame.start)
        )


METHODS = (Deconvolution(),)
