"""This module simulates flow measurements."""

import numpy as np

from ..core.calibration import CalibratedImage
from .sample import Sample


def piv_vortices(seed: int = 0) -> Sample:
    """Return a street of Lamb-Oseen vortices behind a cylinder, in m/s, with noise, spurious vectors and gaps."""
    rng, step = np.random.default_rng(seed), 500.0
    y, x = np.mgrid[-32:32, -20:92] + 0.5
    radius = 7
    # The complex velocity u − iv of the stream around the cylinder.
    conjugate = 1 - radius**2 / (x + 1j * y) ** 2
    for number in range(4):
        turn = (-1) ** number
        offset = (x - 22 - 18 * number) + 1j * (y - 7 * turn)
        conjugate += 9j * turn * (1 - np.exp(-(np.abs(offset) ** 2) / (5 + number) ** 2)) / offset
    fluid = np.hypot(x, y) > radius
    truth = (0.2 * np.stack([-conjugate.imag, conjugate.real]) * fluid).astype(np.float32)
    measured = truth + rng.normal(0, 0.03, truth.shape)
    spurious = rng.random(x.shape) < 0.02
    measured[:, spurious] = rng.uniform(-0.6, 0.6, (2, spurious.sum()))
    measured[:, (rng.random(x.shape) < 0.01) | (np.hypot(x - 45, y + 20) < 3)] = np.nan
    data = np.where(fluid, measured, 0).astype(np.float32)
    return Sample(
        "vortex street", CalibratedImage(data, "CYX", (1, step, step), ("", "µm", "µm")), truth, {"mask": fluid}
    )


def mri_arch(seed: int = 0) -> Sample:
    """Return swirling flow through a bent vessel, in m/s, as phase-contrast MRI measures it.

    Outside the vessel the velocities are random, and the fastest inside it wrap around.
    """
    rng, steps, venc = np.random.default_rng(seed), (2000.0, 1500.0, 1500.0), 1.0
    z, y, x = np.meshgrid(np.arange(-10, 11) * 2.0, np.arange(-36, 28) * 1.5, np.arange(-36, 37) * 1.5, indexing="ij")
    bend, radius = 34.0, 13.0
    # Above y = 0 the vessel is half a torus, and below it two straight legs.
    above = np.minimum(y, 0)
    reach = np.maximum(np.hypot(above, x), 1e-9)
    outward, along = np.stack([0 * z, above, x]) / reach, np.stack([0 * z, x, -above]) / reach
    across = reach - bend
    profile = np.maximum(1 - (across**2 + z**2) / radius**2, 0)
    swirl = (across * np.array([1, 0, 0])[:, None, None, None] - z * outward) * np.where(y < 0, bend / reach, 1)
    truth = (profile * (1.1 * along + 0.06 * swirl)).astype(np.float32)
    fluid = profile > 0
    measured = np.where(fluid, truth + rng.normal(0, 0.1, truth.shape), rng.uniform(-venc, venc, truth.shape))
    data = ((measured + venc) % (2 * venc) - venc).astype(np.float32)
    image = CalibratedImage(data, "CZYX", (1, *steps), ("", "µm", "µm", "µm"))
    return Sample("aortic arch", image, truth, {"mask": fluid, "venc": venc})
