"""The array inputs of a recipe, such as a PSF, as text."""

import base64
import math
import zlib
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from ...io.parts import materialize

LARGEST_ARRAY = 64 * 2**20
"""Bytes. A larger array input is left out, and must be supplied when the recipe is run."""


class StoredArray(BaseModel):
    model_config = ConfigDict(extra="forbid")

    dtype: Literal["|b1", "|u1", "<u2", "<f4"]
    shape: list[NonNegativeInt]
    zlib_base64: str | None


def encode(array: Any) -> dict[str, Any]:
    # Methods see float32, so anything wider is narrowed with no loss.
    dtype = array.dtype.newbyteorder("<").str
    dtype = dtype if dtype in ("|b1", "|u1", "<u2") else "<f4"
    packed = None
    if math.prod(array.shape) * np.dtype(dtype).itemsize <= LARGEST_ARRAY:
        packed = base64.b64encode(zlib.compress(materialize(array).astype(dtype).tobytes(), 1)).decode()
    return {"dtype": dtype, "shape": list(array.shape), "zlib_base64": packed}


def decode(stored: StoredArray, name: str) -> np.ndarray:
    try:
        content = zlib.decompressobj().decompress(base64.b64decode(stored.zlib_base64 or ""), LARGEST_ARRAY)
        return np.frombuffer(content, stored.dtype).reshape(stored.shape)
    except (ValueError, zlib.error):
        raise ValueError(f"The recipe's array {name!r} is damaged.") from None
