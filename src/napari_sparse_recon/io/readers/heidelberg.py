"""Heidelberg OCT exports, as linear intensities: Z counts B-scans, Y is depth, and NaN marks pixels with no data."""

from pathlib import Path

import numpy as np
from eyepy.io.he import HeE2eReader, HeVolReader

from ..stored import StoredImage, choose_series, stored_image
from ..units import microns

# Above these, each format means that there is no data.
_VOL_LIMIT, _E2E_LIMIT = 1e38, 1.99


def read_vol(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    file = HeVolReader(path).parsed_file
    spacing = {"Z": file.distance, "Y": file.scale_y, "X": file.scale_x}
    return _volume(np.stack([scan.data for scan in file.bscans]), _VOL_LIMIT, spacing, ())


def read_e2e(path: Path, series: int | None) -> StoredImage:
    with HeE2eReader(path) as file:
        scanned = [entry for entry in file.series if entry.get_bscan_meta()]
        index, notes = choose_series(len(scanned), series)
        described = scanned[index].get_bscan_meta()
        if len(described) < described[0]["n_bscans"]:
            raise ValueError(f"it is cut short, with {len(described)} of its {described[0]['n_bscans']} B-scans")
        # The lateral steps are stored as angles, which give a length only for an assumed eye.
        spacing = {"Y": described[0]["scale_y"]}
        scans = [scan.get_bscan() for _, scan in sorted(scanned[index].slices.items())]
        return _volume(np.stack(scans, dtype=np.float32), _E2E_LIMIT, spacing, notes)


def _volume(scans: np.ndarray, limit: float, millimetres: dict[str, float], notes: tuple[str, ...]) -> StoredImage:
    scans[scans > limit] = np.nan
    spacing = {axis: microns(step, "mm") for axis, step in millimetres.items()}
    data, axes = (scans, "ZYX") if len(scans) > 1 else (scans[0], "YX")
    return stored_image(data, axes, spacing, notes=notes)
