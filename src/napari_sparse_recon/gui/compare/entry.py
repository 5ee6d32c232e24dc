"""One row of a comparison."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(eq=False)
class Entry:
    shown: Any
    """The layer in its view, if it has one."""
    measured: Any
    """The layer behind its figures, which for a flow field holds the components. None if it is of another kind than
    the rest, as a defocus stack is beside phase images."""
    recipe: Mapping[str, Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    """The method and strength, if the comparison ran it."""
    facts: dict[str, float] = field(default_factory=dict)
    """Time and iterations."""
    residual: np.ndarray | None = None
    ready: bool = True

    @property
    def name(self) -> str:
        return str((self.shown or self.measured).name)
