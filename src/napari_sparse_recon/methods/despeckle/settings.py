"""This module defines the settings of despeckling."""

from typing import ClassVar, Literal

from ...core.settings import Limits, setting
from ..oct.settings import ScanSettings

DespeckleMethod = Literal["grouped-elrpsd", "elrpsd", "elrpsd-published", "median", "bilateral"]
WHOLE_SCAN_METHODS = ("elrpsd", "elrpsd-published")
_WHOLE_SCAN, _RESTORING = {"method": WHOLE_SCAN_METHODS}, {"method": ("grouped-elrpsd", "elrpsd")}


class DespeckleSettings(ScanSettings):
    """These settings say how the speckle of a B-scan is removed."""

    limits: ClassVar[Limits] = {
        "neighbors": (1, 1000),
        "rank_threshold": (1e-9, 1e9),
        "sparse_threshold": (1e-9, 1e9),
        "admm_penalty": (1, 1e6),
    }

    method: DespeckleMethod = setting(
        "grouped-elrpsd",
        "grouped-elrpsd splits the scan into a low-rank part, over groups of similar patches, and a sparse term that "
        "keeps small lesions. elrpsd takes the low-rank part of the whole scan instead. elrpsd-published is the "
        "algorithm of Kopriva, Shi and Chen with their values, and nothing else. median and bilateral are plain "
        "filters, for comparison.",
        basic=True,
    )
    neighbors: int = setting(
        0,
        "In a volume or a series, also use this many B-scans on each side, after correcting the motion between them.",
        label="Neighbours",
        basic=True,
        ge=0,
    )
    residual: bool = setting(
        False, "Also return the speckle that was removed: the input minus the result.", label="Removed speckle"
    )
    mark_lost: bool = setting(
        False,
        "Also return a map that is 1 where the removed speckle holds structure, and 0 elsewhere.",
        label="Mark lost structure",
    )
    restored: bool = setting(
        False,
        "Also return what was given back to the low-rank part: spots, lines, thin bands and dense anatomy.",
        label="Restored detail",
        when=_RESTORING,
    )
    flatten: bool = setting(
        True,
        "Level the layers first, which lowers their rank. The result is curved again.",
        when={"method": ("elrpsd",)},
    )
    rank_threshold: float | None = setting(
        None,
        "The paper's λ (5 there): the threshold on singular values, for a log scan that spans 0 to 1.",
        label="Rank threshold λ",
        when=_WHOLE_SCAN,
        gt=0,
    )
    sparse_threshold: float | None = setting(
        None,
        "The paper's τ (0.1 there): residuals beyond it are outliers of speckle, for a log scan that spans 0 to 1.",
        label="Sparse threshold τ",
        when=_WHOLE_SCAN,
        gt=0,
    )
    nonconvexity: float | None = setting(
        None,
        "The paper's a·λ (0.6 there). 0 shrinks all singular values alike; towards 1, large ones are left whole.",
        when={"method": ("grouped-elrpsd", *WHOLE_SCAN_METHODS)},
        ge=0,
        le=0.99,
    )
    admm_penalty: float | None = setting(
        None,
        "The paper's β (1 there). With it, elrpsd runs the published iteration too, which has no noise term.",
        label="ADMM penalty β",
        when=_WHOLE_SCAN,
        ge=1,
    )
    radius: int | None = setting(
        None,
        "How far the filter's window reaches from its centre.",
        unit="pixels",
        when={"method": ("median", "bilateral")},
        ge=1,
        le=25,
    )
