"""This module defines the settings of super-resolution."""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import field_validator

from ...core.settings import Limits, setting
from ..oct.settings import ScanSettings
from .forward import ScanSampling

SuperresMethod = Literal["cauchy", "cauchy-published", "l1", "mcp", "despeckle-bicubic", "bicubic"]
Solver = Literal["auto", "batched", "nnc-bfgs", "cautious-bfgs"]
AScans = Literal["auto", "skipped", "averaged"]
ADAPTIVE_METHODS = ("cauchy", "l1", "mcp")
"""These make a pilot first, and code only what it leaves."""
SPARSE = {"method": (*ADAPTIVE_METHODS, "cauchy-published")}


class SuperresSettings(ScanSettings):
    """These settings say how a B-scan is enlarged."""

    limits: ClassVar[Limits] = {"gamma": (1e-6, 1), "factor": (1, 4), "blur": (0, 4), "neighbors": (1, 1000)}

    method: SuperresMethod = setting(
        "cauchy",
        "cauchy follows the layers between the samples, and codes the detail that they leave under a space-variant "
        "Cauchy prior. cauchy-published is the algorithm of Achim, Calatroni, Morigi and Scrivanti by itself. l1 and "
        "mcp are cauchy with other priors. despeckle-bicubic despeckles and interpolates, and bicubic only "
        "interpolates.",
        basic=True,
    )
    factor: int | tuple[int, int] = setting(
        2, "Pixels of the result for each pixel of the input: 1 to 4, or two numbers for depth and width.", basic=True
    )
    neighbors: int = setting(
        0,
        "In a series of repeats or a volume, also use this many B-scans on each side. Where the eye moved between "
        "them, they resolve what one B-scan cannot.",
        label="Neighbours",
        basic=True,
        when={"method": (*ADAPTIVE_METHODS, "despeckle-bicubic")},
        ge=0,
    )
    gamma: float | None = setting(
        None,
        "One γ for the whole scan, from 0.02 (smooth) to 1 (detailed), in place of the γ-map.",
        label="Constant γ",
        when=SPARSE,
        blank="use the γ-map",
        gt=0,
        le=1,
    )
    blur: float | tuple[float, float] | None = setting(
        None,
        "The σ of the optical blur to undo, or two numbers for depth and width. By default it follows from the size "
        "of the speckle's grains.",
        unit="input pixels",
        when=SPARSE,
    )
    a_scans: AScans = setting(
        "auto",
        "Whether the missing A-scans were skipped, as in a fast scan, or averaged into those that are left, as by "
        "binning. By default this is told from the speckle.",
        label="Missing A-scans",
        when=SPARSE,
    )
    solver: Solver = setting(
        "auto",
        "batched solves all patches at once. The published nnc-bfgs, and cautious-bfgs, minimise the same objective "
        "patch by patch, and take far longer. By default cauchy-published uses nnc-bfgs, and cauchy uses batched.",
        when={"method": ("cauchy", "cauchy-published")},
    )
    residual: bool = setting(False, "Also return the input minus the result as blurred and sampled again.")
    mark_lost: bool = setting(
        False,
        "Also return a map that is 1 where that residual holds structure, and 0 elsewhere.",
        label="Mark lost structure",
        when={"method": (*SPARSE["method"], "despeckle-bicubic")},
    )

    @field_validator("factor", "blur", mode="wrap")
    @classmethod
    def _one_or_two(cls, value: Any, parse: Any, info: Any) -> Any:
        least, most, kind = {"factor": (1, 4, "whole number"), "blur": (0, 4, "number")}[info.field_name]
        try:
            parsed = parse(value)
            if parsed is None or least <= np.min(parsed) <= np.max(parsed) <= most:
                return parsed
        except ValueError:
            pass
        raise ValueError(
            f"{info.field_name} must be a {kind} from {least} to {most}, or two of them for depth and width, "
            f"not {value!r}."
        )

    @property
    def factors(self) -> tuple[int, int]:
        return self.factor if isinstance(self.factor, tuple) else (self.factor, self.factor)

    @property
    def blurs(self) -> tuple[float, float]:
        return self.blur if isinstance(self.blur, tuple) else (self.blur or 0.0, self.blur or 0.0)

    @property
    def sampling(self) -> ScanSampling:
        return ScanSampling(self.factors, self.blurs, self.a_scans == "skipped")
