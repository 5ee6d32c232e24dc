"""The flat margins that registration or an aperture leaves around an image."""

import numpy as np
from scipy import ndimage


def flat_margin(image: np.ndarray) -> np.ndarray:
    """The pixels of exactly constant regions that touch an edge."""
    flat = ndimage.maximum_filter(image, 3) == ndimage.minimum_filter(image, 3)
    if not flat.any():
        return flat
    regions, count = ndimage.label(flat)
    outer = np.zeros(count + 1, bool)
    outer[regions[..., [0, -1], :]] = outer[regions[..., [0, -1]]] = True
    outer[0] = False
    return ndimage.maximum_filter(outer[regions], 3)
