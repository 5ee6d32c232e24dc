"""This module writes a flow field as text, or as VTK image data for ParaView. In both, y runs upward."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_path, check_vacant
from .field import FlowField


def write_flow_text(path: str | Path, flow: FlowField, *, overwrite: bool = False) -> None:
    """Write OpenPIV's columns, with z, w and the frame number t where the field has them.

    As there, `flags` is 1 for a vector that was not measured. So `read_flow` reads those back as missing.
    """
    axes, data = flow.axes[1:].lower(), _with_plane(flow.data)
    lead = len(axes) - len(flow.spacing)
    steps, starts = (flow.frame_interval or 1.0,) * lead + flow.spacing, (0.0,) * lead + flow.origin
    lines = [start + step * np.arange(size) for start, step, size in zip(starts, steps, data.shape[1:], strict=True)]
    values = dict(zip(axes, np.meshgrid(*lines, indexing="ij"), strict=True)) | dict(
        zip("uvw", data[::-1], strict=False)
    )
    values["y"], values["v"] = 0 - values["y"], 0 - values["v"]
    flags = np.isnan(data).any(0) | (False if flow.filled is None else flow.filled)
    values |= {"flags": flags, "mask": ~np.broadcast_to(flow.mask, data.shape[1:])}
    names = [name for name in (*"xyztuvw", "flags", "mask") if name in values]
    units = dict.fromkeys("xyz", flow.length_unit.replace("µ", "u")) | dict.fromkeys("uvw", flow.velocity_unit)
    units["t"] = "s" if flow.frame_interval else ""
    header = "\t".join(f"{name} [{units[name]}]" if units.get(name) else name for name in names)
    with atomic_path(path, overwrite=overwrite) as partial:
        table = np.column_stack([values[name].ravel() for name in names])
        np.savetxt(partial, table, "%.9g", "\t", header=header, encoding="utf-8")


def names_an_export(path: Path) -> bool:
    return path.suffix.lower() in (".vti", ".txt")


def exported_paths(path: Path, frames: int | None) -> list[Path]:
    """Return the files that an export writes.

    A time series in VTK becomes numbered files, which ParaView opens as one.
    """
    if frames is None or path.suffix.lower() != ".vti":
        return [path]
    return [path.with_stem(f"{path.stem}_{frame:04}") for frame in range(frames)]


def write_vti(
    path: str | Path, flow: FlowField, others: Mapping[str, np.ndarray] | None = None, *, overwrite: bool = False
) -> list[Path]:
    """Write VTK image data, and return its files.

    `others` are scalars or vectors over the field, with time in front, and are written beside it.
    """
    is_series = "T" in flow.axes
    paths = exported_paths(Path(path), flow.data.shape[1] if is_series else None)
    for each in paths:
        check_vacant(each, overwrite=overwrite)
    arrays = {"mask": np.broadcast_to(flow.mask, flow.data.shape[1:]).astype("u1"), **(others or {})}
    if flow.filled is not None:
        arrays["replaced"] = flow.filled.astype("u1")
    for frame, each in enumerate(paths):
        index: Any = (frame,) * is_series
        _write_frame(
            each, flow, flow.data[:, *index], {name: array[index] for name, array in arrays.items()}, overwrite
        )
    return paths


def _with_plane(data: np.ndarray) -> np.ndarray:
    """Return a single component, through the plane, with zeros for the two within it."""
    return np.concatenate([data, np.zeros_like(data), np.zeros_like(data)]) if len(data) == 1 else data


def _write_frame(
    path: Path, flow: FlowField, data: np.ndarray, others: Mapping[str, np.ndarray], overwrite: bool
) -> None:
    flat = 3 - len(flow.spacing)
    depth, height, width = shape = (1,) * flat + data.shape[1:]
    (dz, dy, dx), (z, y, x) = flow.spacing[:1] * flat + flow.spacing, (0.0,) * flat + flow.origin
    arrays = [_vector_array("velocity", _with_plane(data), shape)]
    for name, values in others.items():
        arrays.append(
            _vector_array(name, values, shape) if values.ndim == data.ndim else _array(name, values.reshape(*shape, 1))
        )
    point_data = "\n        ".join(arrays)
    extent = f"0 {width - 1} 0 {height - 1} 0 {depth - 1}"
    document = f"""<?xml version="1.0"?>
<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">
  <ImageData WholeExtent="{extent}" Origin="{x} {0 - y - (height - 1) * dy} {z}" Spacing="{dx} {dy} {dz}">
    <Piece Extent="{extent}">
      <PointData Vectors="velocity" Scalars="mask">
        {point_data}
      </PointData>
    </Piece>
  </ImageData>
</VTKFile>
"""
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text(document, "ascii")


def _vector_array(name: str, field: np.ndarray, shape: tuple[int, ...]) -> str:
    vectors = np.zeros((*shape, 3), np.float32)
    vectors[..., : len(field)] = np.moveaxis(field[::-1], 0, -1)
    vectors[..., 1] *= -1
    return _array(name, vectors)


def _array(name: str, values: np.ndarray) -> str:
    """Return a VTK DataArray element, from (Z, Y, X, components)."""
    kind, dtype = ("UInt8", "u1") if values.dtype == np.uint8 else ("Float32", "<f4")
    content = values[:, ::-1].astype(dtype).tobytes()
    encoded = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
    attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{values.shape[-1]}" format="binary"'
    return f"<DataArray {attributes}>{encoded}</DataArray>"
