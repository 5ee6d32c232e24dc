"""This module defines the settings that describe a B-scan."""

from typing import Literal

from ...core.settings import WeightedSettings, setting

Domain = Literal["auto", "log", "linear"]
DepthAxis = Literal["Y", "X", "Z"]


class ScanSettings(WeightedSettings):
    """These settings describe a B-scan, for every method that takes one."""

    domain: Domain = setting(
        "auto",
        "Whether pixel values are logarithmic, as in most exported scans, or linear. The result is on the same scale.",
        label="Intensity scale",
    )
    depth_axis: DepthAxis = setting(
        "Y", "The axis along which the beam travels. B-scans are YX planes, or ZX planes if it is Z."
    )
