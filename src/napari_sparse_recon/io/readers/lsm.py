"""This module reads what a Zeiss .lsm records of its optics and its stage."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...core.calibration import Optics, microns
from .optics import ZEISS_510, ZEISS_710, objective_from_name, optics_from


def lsm_optics(lsm: Mapping[str, Any], channels: int) -> Optics:
    scan = lsm.get("ScanInformation") or {}
    tracks = [track for track in scan.get("Tracks", ()) if track.get("Acquire")]
    detectors = [each for track in tracks for each in track.get("DetectionChannels", ()) if each.get("Acquire")]
    bands = lsm.get("ChannelWavelength")
    emission = [] if bands is None else [microns((low + high) / 2, "m") for low, high in bands]
    return optics_from(
        channels,
        emission=emission if len(emission) == channels else (),
        modes=["confocal"],
        pinhole_sizes=[detector.get("PinholeDiameter") for detector in detectors],
        microscope=lsm_model([str(each.get("Filter")) for track in tracks for each in track.get("BeamSplitters", ())]),
        **objective_from_name(str(scan.get("Objective", ""))),
    )


def lsm_positions(lsm: Mapping[str, Any]) -> list[dict[str, float | None]]:
    """Return the place of each position, or else of each tile. Zeros mean that there was no motorised stage."""
    listed = max(
        (lsm.get(key) for key in ("Positions", "TilePositions")), key=lambda rows: 0 if rows is None else len(rows)
    )
    rows = [] if listed is None else listed
    return [{axis: microns(value, "m") or None for axis, value in zip("XYZ", row, strict=True)} for row in rows]


def lsm_model(splitters: Sequence[str]) -> str:
    """Return the model of the microscope.

    The file does not name it, but its main beam splitter's name changed after the 510, and tells a 700.
    """
    names = " ".join(splitters)
    if "HFT" in names:
        return ZEISS_510
    return ZEISS_710 if "MBS" in names and "555/639" not in names else ""
