"""The parallel-beam Radon transform by Joseph's method, with its exact adjoint and filtered back-projection."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from .jit import inline, kernel
from .parallel import in_parallel
from .transforms import workers_for

# Zeros around each line, so that an index clamped to its ends reads nothing.
_PAD = 2
# Each call of a kernel covers about this many pixels times angles, between which a run can stop.
_BATCH = 2**26
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


class Radon:
    """Between a square image and a sinogram (angles, bins), in scikit-image's geometry.

    The pixel at (row, column) from ``size // 2`` falls on the bin ``centre + column·cos θ − row·sin θ``. A ray sums
    the image where it crosses each row or each column, whichever it meets more squarely, interpolating linearly.
    Joseph, IEEE Trans. Med. Imaging 1 (1982).
    """

    def __init__(self, size: int, bins: int, degrees: np.ndarray, centre: float) -> None:
        self.size, self.bins, self.degrees, self._centre = size, bins, degrees, np.float32(centre)
        self._cos, self._sin = (function(np.radians(degrees)).astype(np.float32) for function in (np.cos, np.sin))
        self._batches = np.array_split(np.arange(len(degrees)), min(len(degrees), size**2 * len(degrees) // _BATCH + 1))

    def forward(self, image: np.ndarray) -> np.ndarray:
        lines = np.pad(np.stack([image, image.T]), ((0, 0), (0, 0), (_PAD, _PAD)))
        sinogram = np.zeros((len(self.degrees), self.bins), np.float32)
        for batch in self._batches:
            out = sinogram[batch[0] : batch[-1] + 1]
            in_parallel(_project, len(batch), lines, self._cos[batch], self._sin[batch], self._centre, out)
        return sinogram

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._smear(sinogram, np.maximum(np.abs(self._cos), np.abs(self._sin)))

    def filtered_back_projection(self, sinogram: np.ndarray, window: str) -> np.ndarray:
        length = fft.next_fast_len(2 * self.bins + 2 * self.size, real=True)
        distance = np.minimum(np.arange(length), length - np.arange(length))
        # The ramp is sampled in space, so that it leaves no offset (Kak and Slaney, 1988, section 3.3).
        ramp = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.25 * (distance == 0))
        gain = (fft.rfft(ramp).real * _WINDOWS[window](fft.rfftfreq(length))).astype(np.float32)
        workers = workers_for(sinogram)
        filtered = fft.irfft(gain * fft.rfft(sinogram, length, workers=workers), length, workers=workers)
        return self._smear(filtered[:, : self.bins] * self._shares()[:, None], np.ones_like(self._cos))

    def _shares(self) -> np.ndarray:
        """The part of the half circle, in radians, that each angle stands for. None stands for a missing wedge."""
        folded = np.radians(self.degrees % 180)
        order = np.argsort(folded)
        gaps = np.diff(folded[order], append=folded[order[0]] + np.pi)
        gaps = np.minimum(gaps, max(3 * np.median(gaps[gaps > 1e-6]), np.sort(gaps)[max(-2, -len(gaps))]))
        return ((gaps + np.roll(gaps, 1)) / 2)[np.argsort(order)].astype(np.float32)

    def _smear(self, sinogram: np.ndarray, widths: np.ndarray) -> np.ndarray:
        lines, image = np.pad(sinogram, ((0, 0), (_PAD, _PAD))), np.zeros((self.size, self.size), np.float32)
        for batch in self._batches:
            angles = (self._cos[batch], self._sin[batch], widths[batch])
            in_parallel(_back_project, self.size, lines[batch], *angles, self._centre, image)
        return image


@inline
def _gather(total: np.ndarray, line: np.ndarray, index: np.ndarray, near: np.ndarray, far: np.ndarray) -> None:
    # Scattered reads do not vectorise, so they are kept apart from the arithmetic, which does.
    for n in range(total.size):
        total[n] += near[n] * line[index[n]] + far[n] * line[index[n] + np.uint64(1)]


@kernel
def _project(
    start: int, stop: int, lines: np.ndarray, cos: np.ndarray, sin: np.ndarray, centre: np.float32, out: np.ndarray
) -> None:
    size, zero, one = lines.shape[1], np.float32(0), np.float32(1)
    last, total = np.float32(lines.shape[2] - 2), np.zeros(out.shape[1], np.float32)
    index, near, far = np.zeros(total.size, np.uint32), np.zeros_like(total), np.zeros_like(total)
    for angle in range(start, stop):
        turned = abs(sin[angle]) > abs(cos[angle])
        along, across = (-sin[angle], cos[angle]) if turned else (cos[angle], -sin[angle])
        step = one / along
        total[:] = 0
        for row in range(size):
            line = lines[int(turned), row]
            first = np.float32(size // 2 + _PAD - (centre + (row - size // 2) * across) * step)
            for n in range(total.size):
                place = min(max(first + np.float32(np.int32(n)) * step, zero), last)
                index[n], far[n] = np.int32(place), place - np.floor(place)
                near[n] = one - far[n]
            _gather(total, line, index, near, far)
        for n in range(total.size):
            out[angle, n] = total[n] * abs(step)


@kernel
def _back_project(
    start: int,
    stop: int,
    lines: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    widths: np.ndarray,
    centre: np.float32,
    out: np.ndarray,
) -> None:
    size, zero, one = len(out), np.float32(0), np.float32(1)
    last, total = np.float32(lines.shape[1] - 2), np.zeros(size, np.float32)
    index, near, far = np.zeros(size, np.uint32), np.zeros_like(total), np.zeros_like(total)
    for row in range(start, stop):
        total[:] = 0
        for angle in range(len(lines)):
            line, step, height = lines[angle], cos[angle], one / widths[angle]
            first = np.float32(centre + _PAD - size // 2 * step - (row - size // 2) * sin[angle])
            for n in range(size):
                place = min(max(first + np.float32(np.int32(n)) * step, zero), last)
                index[n], fraction = np.int32(place), place - np.floor(place)
                near[n] = height * max(one - fraction * height, zero)
                far[n] = height * max(one - (one - fraction) * height, zero)
            _gather(total, line, index, near, far)
        for n in range(size):
            out[row, n] += total[n]
