"""This module defines `read_flow`."""

import os
from collections.abc import Iterable
from pathlib import Path

from ...core.result import issue_warnings
from ..faults import FormatError, UnreadableError, reason_for, shortfall
from ..text import read_number_table, text_lines
from . import tecplot
from .arrays import field_from_arrays, has_components
from .containers import named_arrays
from .field import BYTES_PER_CHARACTER, FlowField, ReadingBudget, frames_in, joined
from .listed import field_from_listing
from .names import find_roles
from .pivlab import is_pivlab, pivlab_listing
from .scans import is_scan_series, named_scans, read_scan
from .text import listing_of, says_flow, stated_size

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_GLANCE = 2**16
_JOINED_COPIES = 3
"""So many copies are held of each frame while a series is joined: itself, its place in the series, and its mask and
magnitude.
"""
UNREADABLE = {
    **dict.fromkeys(
        (".vc7", ".vec7", ".set"), "it is in DaVis's own format: in DaVis, export it as Tecplot (.dat) or text (.txt)."
    ),
    ".szplt": "it is binary Tecplot: write it as ASCII (.dat).",
}
"""This holds, by suffix, the export to use instead."""


def read_flow(path: Paths) -> FlowField:
    """Read a velocity field, whatever the file is called, or a folder or a list of files as a time series.

    It may be text from OpenPIV, PIVlab, TSI Insight, DaVis, Tecplot or OpenFOAM, or any table with columns x, y, u and
    v; or an HDF5, netCDF, MATLAB or npz file with such arrays, or with the phase and magnitude of an MRI scan.
    A list of three NIfTI or DICOM series is the components of a 4D-flow scan: z, y and x, unless their names
    say otherwise.

    Returns
    -------
    FlowField
        With ``.data``, ``.spacing`` and ``.mask`` as `denoise_flow` takes them, and the rows in screen order: where y
        runs upward in the file, v changes its sign. ``.notes`` tells what was assumed, and each of ``.warnings`` is
        also raised as a `ReconstructionWarning`.
    """
    flow = read_files(files_of(path))
    issue_warnings(flow.warnings)
    return flow


def files_of(path: Paths) -> list[Path]:
    if not isinstance(path, str | os.PathLike):
        if not (files := [Path(each).expanduser() for each in path]):
            raise ValueError("The list of flow files is empty.")
        return next((scan for scan in named_scans(files) if len(scan) == len(files)), files)
    if not (folder := Path(path).expanduser()).is_dir():
        return [folder]
    if files := frames_in(folder, holds_flow):
        return files
    advice = (
        f" {entry.name} cannot be read: {UNREADABLE[entry.suffix.lower()]}"
        for entry in folder.iterdir()
        if entry.suffix.lower() in UNREADABLE
    )
    raise ValueError(f"The folder {folder.name} holds no flow field.{next(advice, '')}")


def read_files(files: list[Path], budget: int | None = None) -> FlowField:
    """Read the frames of one field, unless that would take more bytes than the `budget`, or than are free."""
    allowance, frames, held = ReadingBudget.of(budget), [], 0
    if len(files) > 1 and all(map(is_scan_series, files)):
        return read_scan(files, allowance)
    for file in files:
        frames.append(_read_file(file, allowance))
        allowance.spent = held = held + _JOINED_COPIES * frames[-1].data.nbytes
    flow = frames[0] if len(files) == 1 else joined(frames, files)
    if not flow.vector_count:
        raise ValueError(f"{files[0].name} cannot be read as a flow field: every vector in it is missing or masked.")
    return flow


def holds_flow(path: str | Path) -> bool:
    """Return whether the start of a file looks like a flow field."""
    allowance = ReadingBudget.of(None)
    try:
        with named_arrays(Path(path), allowance) as arrays:
            if arrays is not None:
                return is_pivlab(arrays) or has_components(arrays)
        with Path(path).open("rb") as file:
            start = file.read(_GLANCE)
        lines = text_lines(start)[: -1 if len(start) == _GLANCE else None]
        if tecplot.is_tecplot(lines) and set("xyuv") <= set(find_roles(tecplot.variables_of(lines))):
            return True
        table = read_number_table(lines)
        return says_flow(table) or bool(field_from_listing(listing_of(table), allowance))
    except Exception:  # the parsers fail in many ways, which are told when the file is read
        return False


def _read_file(path: Path, allowance: ReadingBudget) -> FlowField:
    try:
        with named_arrays(path, allowance) as arrays:
            if arrays is None:
                return _read_text(path, allowance)
            if is_pivlab(arrays):
                return field_from_listing(pivlab_listing(arrays), allowance)
            return field_from_arrays(arrays)
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        reason = UNREADABLE.get(path.suffix.lower()) or f"{reason_for(error)}."
        raise UnreadableError(f"{path.name} cannot be read as a flow field: {reason}") from error


def _read_text(path: Path, allowance: ReadingBudget) -> FlowField:
    allowance.spend(BYTES_PER_CHARACTER * path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"#!TDV"):
        raise FormatError(UNREADABLE[".szplt"])
    lines = text_lines(content)
    is_tecplot = tecplot.is_tecplot(lines)
    table = (tecplot.zones_as_table(lines, allowance) if is_tecplot else None) or read_number_table(lines)
    listing = listing_of(table)
    stated = tecplot.stated_size(table.header) if is_tecplot else stated_size(table)
    listing.warnings += shortfall(len(table.rows), stated, "vectors")
    return field_from_listing(listing, allowance)
