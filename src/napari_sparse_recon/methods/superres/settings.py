"""This module defines the settings of super-resolution."""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import field_validator

from ...core.settings import Limits, setting
from ..oct.settings import ScanSettings

SuperresMethod = Literal["cauchy", "l1", "mcp", "bicubic"]
Solver = Literal["batched", "nnc-bfgs", "cautious-bfgs"]
AScans = Literal["auto", "skipped", "averaged"]
SPARSE = {"method": ("cauchy", "l1", "mcp")}


class SuperresSettings(ScanSettings):
    """These settings say how a B-scan is enlarged."""

    limits: ClassVar[Limits] = {"gamma": (1e-6, 1), "factor": (1, 4), "blur": (0, 4)}

    method: SuperresMethod = setting(
        "cauchy",
        "cauchy follows the layers between the samples, and adds detail from a dictionary under a space-variant "
        "Cauchy prior. l1 and mcp use other priors, "
        "and bicubic only interpolates; they are for comparison.",
        basic=True,
    )
    factor: int | tuple[int, int] = setting(
        2, "Pixels of the result for each pixel of the input: 1 to 4, or two numbers for depth and width.", basic=True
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
        "batched",
        "batched solves all patches at once. The published nnc-bfgs, and cautious-bfgs, minimise the same objective "
        "patch by patch, and take far longer.",
        when={"method": ("cauchy",)},
    )
    residual: bool = setting(False, "Also return the input minus the result as blurred and sampled again.")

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
