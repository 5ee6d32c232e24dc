import numpy as np
from scipy import ndimage, signal


def gaussian(*sigmas):
    lines = np.ix_(*(np.arange(-np.ceil(3 * s), np.ceil(3 * s) + 1) / s for s in sigmas))
    psf = np.exp(-sum(line**2 for line in lines) / 2)
    return psf / psf.sum()


def specimen(*shape, seed=0):
    """Smooth patches and fine spots, from about 20 to 1000."""
    rng = np.random.default_rng(seed)
    patches = ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(rng.normal(size=shape), 4) > 0), 0.8)
    spots = ndimage.gaussian_filter(1.0 * (rng.random(shape) < 0.01), 1)
    return 20 + 400 * patches + 600 * spots / spots.max()


def observe(scene, psf, noise=None):
    """The truth and its image. Light from outside the frame comes in over the edges."""
    rng, light = np.random.default_rng(1), signal.fftconvolve(scene, psf, "valid")
    image = rng.poisson(light) if noise is None else light + rng.normal(0, noise, light.shape)
    return scene[tuple(slice(n // 2, size - n // 2) for n, size in zip(psf.shape, scene.shape, strict=True))], image


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
