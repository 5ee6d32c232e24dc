"""This module defines how 16-bit whole numbers stand for real ones."""

from dataclasses import dataclass

import numpy as np

MOST = 2**16 - 1


@dataclass(frozen=True)
class Encoding:
    """An encoding says that value = offset + step × stored."""

    step: float
    offset: float
    has_gaps: bool = False
    """If so, a stored 0 means that there is no value."""

    def encode(self, values: np.ndarray) -> np.ndarray:
        codes = np.clip(np.rint((np.asarray(values, np.float64) - self.offset) / self.step), int(self.has_gaps), MOST)
        return np.nan_to_num(codes, nan=0).astype(np.uint16)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        values = np.asarray(self.offset + self.step * np.asarray(codes), np.float32)
        return np.where(codes == 0, np.float32(np.nan), values) if self.has_gaps else values

    def __str__(self) -> str:
        formula = f"value = {self.offset:.9g} + {self.step:.9g} × stored"
        return formula + ", and 0 is no value" if self.has_gaps else formula
