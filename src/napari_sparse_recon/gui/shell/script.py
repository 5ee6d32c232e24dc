"""This module writes a job as Python for napari's console. Users' text enters it only through `repr`."""

import io
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

import numpy as np

from ...engine.planning.job import Job
from ...io.atomic import atomic_path
from ..layers.record import record_of
from ..layers.source import Source, recorded_axes
from . import remembered


def as_python(job: Job, source: Source, array_layers: Mapping[str, list[Any]], device: str) -> str:
    """Return the call that repeats `job`. `array_layers` holds the layers behind each array input that has any."""
    data = [_data_of(layer) for layer in source.layers]
    arguments = [data[0] if len(data) == 1 else f"[{', '.join(data)}]", f"axes={job.axes!r}"]
    for name, value in job.settings.model_dump(mode="json", exclude_defaults=True).items():
        arguments.append(f"{name}={value!r}")
    for name, array in job.arrays.items():
        layers = array_layers.get(name, [])
        if not layers:
            arguments.append(f"{name}={_loader(name, array)}")
        elif len(layers) > 1:
            listed = f"[{', '.join(map(_data_of, layers))}]"
            arguments.append(f"{name}={listed if isinstance(array, tuple) else f'np.stack({listed})'}")
        elif isinstance(array, tuple):
            channels = (recorded_axes(layers[0]) or "C").index("C")
            arguments.append(f"{name}=list(np.moveaxis({_data_of(layers[0])}, {channels}, 0))")
        else:
            arguments.append(f"{name}={_data_of(layers[0])}")
    if device != "auto":
        arguments.append(f"device={device!r}")
    lines = "".join(f"    {argument},\n" for argument in arguments)
    imports = "import numpy as np\n" * ("np." in lines) + "import napari_sparse_recon as sr\n"
    return f"{imports}\nresult = sr.{job.method.name}(\n{lines})\n"


def _data_of(layer: Any) -> str:
    text, record = (
        f"viewer.layers[{layer.name!r}].data" + "[0]" * bool(getattr(layer, "multiscale", 0)),
        record_of(layer),
    )
    if record and record.repeated:
        text += f"[{', '.join('0' if axis in record.repeated else ':' for axis in record.axes)}]"
    return text


def _loader(name: str, array: Any) -> str:
    """Return the Python that loads an array.

    An array that no layer holds goes into a file named by its content, so that earlier scripts keep theirs.
    """
    if isinstance(array, tuple):
        return f"[{', '.join(_loader(name, entry) for entry in array)}]"
    saved = io.BytesIO()
    np.save(saved, np.asarray(array))
    path = remembered.folder().absolute() / "arrays" / f"{name}-{sha256(saved.getbuffer()).hexdigest()[:12]}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path, overwrite=True) as partial:
        partial.write_bytes(saved.getbuffer())
    return f"np.load({str(path)!r})"
