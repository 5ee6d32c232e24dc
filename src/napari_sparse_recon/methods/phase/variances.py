"""The most likely variances of three known patterns and of white noise, by MacKay's fixed-point updates."""

import numpy as np

from ...numerics.jit import inline, kernel

NOISE, COST = 3, 4
_ROUNDS = 6
_WIDEST_RATIO = 1e6
"""Of a pattern's power to the noise. It keeps the 3×3 systems well conditioned."""


@kernel
def fit_variances(
    patterns: np.ndarray,
    pulled: np.ndarray,
    fall: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
    bands: np.ndarray,
    least: float,
    most_dust: np.ndarray,
) -> np.ndarray:
    """For each focus and band: the power in each of the three patterns, the variance of the `NOISE`, and the `COST`.

    `patterns` has the axes ring, focus, pattern and plane, and `pulled` is its product with the rings' covariances,
    whose traces are `totals`. Within a band, the amounts of the first two patterns are in proportion to `fall`. The
    noise's variance is at `least` this, and that of the third pattern's amount at most `most_dust`.
    """
    rings, foci, _, planes = patterns.shape
    fitted, gain = np.empty((foci, len(bands) - 1, COST + 1)), np.empty(3)
    gram, seen = np.empty((rings, 3, 3)), np.empty((rings, 3, 3))
    inverse, ratio, energy, determined = np.empty((3, 3)), np.empty(3), np.empty(3), np.empty(3)
    for focus in range(foci):
        for ring in range(rings):
            for a in range(3):
                for b in range(3):
                    own = other = 0.0
                    for j in range(planes):
                        own += patterns[ring, focus, a, j] * patterns[ring, focus, b, j]
                        other += patterns[ring, focus, a, j] * pulled[ring, focus, b, j]
                    scale = (fall[ring] if a < 2 else 1.0) * (fall[ring] if b < 2 else 1.0)
                    gram[ring, a, b], seen[ring, a, b] = scale * own, scale * other
        for band in range(len(bands) - 1):
            first, last = bands[band], bands[band + 1]
            count = total = 0.0
            for ring in range(first, last):
                count += counts[ring]
                total += counts[ring] * totals[ring]
            for a in range(3):
                gain[a] = 1e-30
                for ring in range(first, last):
                    gain[a] += counts[ring] * gram[ring, a, a]
                ratio[a] = min(total / (least * count), _WIDEST_RATIO) * count / gain[a] + 1e-30
            noise = total / (count * planes) + least
            for _ in range(_ROUNDS):
                ratio[2] = min(ratio[2], most_dust[band, focus] / noise + 1e-30)
                left = log_volume = 0.0
                energy[:], determined[:] = 0.0, 0.0
                for ring in range(first, last):
                    log_volume += counts[ring] * np.log(_invert(gram[ring], ratio, inverse))
                    left += counts[ring] * totals[ring]
                    for a in range(3):
                        determined[a] += counts[ring] * max(1 - inverse[a, a] / ratio[a], 1e-12)
                        for b in range(3):
                            left -= counts[ring] * inverse[a, b] * seen[ring, a, b]
                            for c in range(3):
                                energy[a] += counts[ring] * inverse[a, b] * seen[ring, b, c] * inverse[a, c]
                noise = max(left / (count * planes), least)
                fitted[focus, band, NOISE] = noise
                fitted[focus, band, COST] = (planes * np.log(noise) + (log_volume + left / noise) / count) / 2
                for a in range(3):
                    ratio[a] = max(energy[a] / (noise * determined[a]), 1e-30)
                    ratio[a] = min(ratio[a], _WIDEST_RATIO * count / gain[a])
                    fitted[focus, band, a] = ratio[a] * noise * gain[a] / count
            fitted[focus, band, 2] = min(fitted[focus, band, 2], planes * most_dust[band, focus])
    return fitted


@inline
def _invert(gram: np.ndarray, ratio: np.ndarray, out: np.ndarray) -> float:
    """`out` ← (gram + 1/ratio)⁻¹. Returns the determinant of 1 + ratio·gram."""
    a, b, c = gram[0, 0] + 1 / ratio[0], gram[1, 1] + 1 / ratio[1], gram[2, 2] + 1 / ratio[2]
    ab, ac, bc = gram[0, 1], gram[0, 2], gram[1, 2]
    out[0, 0], out[1, 1], out[2, 2] = b * c - bc * bc, a * c - ac * ac, a * b - ab * ab
    out[0, 1] = out[1, 0] = ac * bc - ab * c
    out[0, 2] = out[2, 0] = ab * bc - ac * b
    out[1, 2] = out[2, 1] = ab * ac - a * bc
    scale = ratio[0] * ratio[1] * ratio[2]
    volume = max((a * out[0, 0] + ab * out[0, 1] + ac * out[0, 2]) * scale, 1.0)
    for i in range(3):
        for j in range(3):
            out[i, j] *= scale / volume
    return volume
