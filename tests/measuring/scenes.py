import numpy as np
from scipy import ndimage

Y, X = np.mgrid[:256, :256]
RIDGES = 30 + ndimage.gaussian_filter(
    150 * np.exp(-((ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(256, 256)), 8) / 0.007) ** 2)), 1.6
)
CROWD = 100 + 1000 * ndimage.gaussian_filter(1.0 * (np.hypot(Y % 14 - 7, X % 14 - 7) < 5), 1.5, truncate=8)


def counted(scene, seed=0):
    return np.random.default_rng(seed).poisson(scene).astype(np.float32)
