"""Writing a flow field as text, or as VTK image data for ParaView. In both, y runs upward."""

import base64
from pathlib import Path

import numpy as np

from ..atomic import atomic_path
from .field import FlowField


def write_flow_text(path: str | Path, flow: FlowField, *, overwrite: bool = False) -> None:
    """OpenPIV's columns, with z, w and the frame number t where the field has them. `read_flow` reads it back."""
    axes, data = flow.axes[1:].lower(), flow.data
    lead = len(axes) - len(flow.spacing)
    steps, starts = (1.0,) * lead + flow.spacing, (0.0,) * lead + flow.origin
    lines = [start + step * np.arange(size) for start, step, size in zip(starts, steps, data.shape[1:], strict=True)]
    values = dict(zip(axes, np.meshgrid(*lines, indexing="ij"), strict=True)) | dict(
        zip("uvw", data[::-1], strict=False)
    )
    values["y"], values["v"] = 0 - values["y"], 0 - values["v"]
    values |= {"flags": np.isnan(data).any(0), "mask": ~np.broadcast_to(flow.mask, data.shape[1:])}
    names = [name for name in (*"xyztuvw", "flags", "mask") if name in values]
    units = dict.fromkeys("xyz", flow.length_unit.replace("µ", "u")) | dict.fromkeys("uvw", flow.velocity_unit)
    header = "\t".join(f"{name} [{units[name]}]" if units.get(name) else name for name in names)
    with atomic_path(path, overwrite=overwrite) as partial:
        table = np.column_stack([values[name].ravel() for name in names])
        np.savetxt(partial, table, "%.9g", "\t", header=header, encoding="utf-8")


def write_vti(path: str | Path, flow: FlowField, *, overwrite: bool = False) -> list[Path]:
    """A time series becomes numbered files, which ParaView opens as one; those are never overwritten."""
    path = Path(path)
    if "T" not in flow.axes:
        _write_frame(path, flow, flow.data, flow.mask, overwrite)
        return [path]
    paths = [path.with_stem(f"{path.stem}_{frame:04}") for frame in range(flow.data.shape[1])]
    if taken := next((numbered for numbered in paths if numbered.exists()), None):
        raise FileExistsError(f"{taken} already exists: choose another name.")
    for frame, (numbered, mask) in enumerate(zip(paths, np.broadcast_to(flow.mask, flow.data.shape[1:]), strict=True)):
        _write_frame(numbered, flow, flow.data[:, frame], mask, False)
    return paths


def _write_frame(path: Path, flow: FlowField, data: np.ndarray, mask: np.ndarray, overwrite: bool) -> None:
    flat = 3 - len(flow.spacing)
    depth, height, width = (1,) * flat + mask.shape
    (dz, dy, dx), (z, y, x) = flow.spacing[:1] * flat + flow.spacing, (0.0,) * flat + flow.origin
    velocity = np.zeros((depth, height, width, 3), "<f4")
    velocity[..., : len(data)] = np.moveaxis(data[::-1], 0, -1)
    velocity[..., 1] *= -1
    vectors, fluid = _encoded(velocity), _encoded(mask.reshape(depth, height, width).astype("u1"))
    extent = f"0 {width - 1} 0 {height - 1} 0 {depth - 1}"
    document = f"""<?xml version="1.0"?>
<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">
  <ImageData WholeExtent="{extent}" Origin="{x} {0 - y - (height - 1) * dy} {z}" Spacing="{dx} {dy} {dz}">
    <Piece Extent="{extent}">
      <PointData Vectors="velocity" Scalars="mask">
        <DataArray type="Float32" Name="velocity" NumberOfComponents="3" format="binary">{vectors}</DataArray>
        <DataArray type="UInt8" Name="mask" format="binary">{fluid}</DataArray>
      </PointData>
    </Piece>
  </ImageData>
</VTKFile>
"""
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text(document, "ascii")


def _encoded(values: np.ndarray) -> str:
    content = values[:, ::-1].tobytes()
    return base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
