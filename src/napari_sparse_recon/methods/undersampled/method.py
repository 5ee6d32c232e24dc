"""MRI and CT as the engine sees them."""

from .ct import SinogramReconstruction
from .mri import FourierReconstruction

METHODS = (FourierReconstruction(), SinogramReconstruction())
