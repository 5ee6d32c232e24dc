"""The parallel-beam Radon transform by Joseph's method, with its exact adjoint and filtered back-projection."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft

from .arrays import Array, Constant, beside, filled, namespace, padded, portable
from .jit import inline, kernel
from .parallel import checkpoint, in_parallel
from .transforms import filter_rows

# Zeros around each line, so that an index clamped to its ends reads nothing.
_PAD = 2
# A row's shear is rounded to one part in this many of a pixel. More are slower, and hardly more accurate.
_PHASES = 16
# Angles in each call of a kernel, between which a run can stop.
_BATCH = 32
# Without the kernels, a batch has this many crossings of a ray and a row.
_RAY_STEPS = 2**22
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

    At one angle, the rows differ only by a shear. The kernels first sum those whose shears have the same fraction of
    a pixel at their whole offsets, which vectorises, and interpolate only those few sums, which does not.
    """

    def __init__(self, size: int, bins: int, degrees: np.ndarray, centre: float) -> None:
        self.size, self.bins, self.degrees, self.centre = size, bins, degrees, np.float32(centre)
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        self.turned = np.abs(sin) > np.abs(cos)
        """Whether the columns take the place of the rows."""
        along, across = np.where(self.turned, -sin, cos), np.where(self.turned, cos, -sin)
        self.along, self.shear = along.astype(np.float32), across / along
        shifts = np.rint(np.outer(self.shear, np.arange(size) - size // 2) * _PHASES) / _PHASES
        self.angles = Constant(np.array([self.turned, self.along], np.float32)[..., None, None])
        self.shifts = Constant(shifts.astype(np.float32))
        """Each row's shift at each angle is rounded as the kernels round it, so all devices give the same slice."""

    def forward(self, image: Array) -> Array:
        return _forward(image, self)

    def adjoint(self, sinogram: Array) -> Array:
        return _smear(sinogram, self, is_adjoint=True)

    def filtered_back_projection(self, sinogram: Array, window: str) -> Array:
        length = fft.next_fast_len(2 * self.bins + 2 * self.size, real=True)
        distance = np.minimum(np.arange(length), length - np.arange(length))
        # The ramp is sampled in space, so that it leaves no offset (Kak and Slaney, 1988, section 3.3).
        ramp = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.25 * (distance == 0))
        gain = (fft.rfft(ramp).real * _WINDOWS[window](fft.rfftfreq(length))).astype(np.float32)
        filtered = filter_rows(sinogram, beside(gain, sinogram), length)[:, : self.bins]
        return _smear(filtered * beside(self._shares(), sinogram)[:, None], self, is_adjoint=False)

    def _shares(self) -> np.ndarray:
        """Return the radians of the half circle that each angle stands for. No angle stands for a missing wedge."""
        folded = np.radians(self.degrees % 180)
        order = np.argsort(folded)
        gaps = np.diff(folded[order], append=folded[order[0]] + np.pi)
        gaps = np.minimum(gaps, max(3 * np.median(gaps[gaps > 1e-6]), np.sort(gaps)[max(-2, -len(gaps))]))
        return ((gaps + np.roll(gaps, 1)) / 2)[np.argsort(order)].astype(np.float32)


@portable
def _forward(image: Array, radon: Radon) -> Array:
    xp, size, middle = namespace(image), radon.size, radon.size // 2
    rows, bins = (xp.arange(count, device=image.device) for count in (size, radon.bins))
    lines, projections = padded(xp.stack([image, image.T]), [(0, 0), (0, 0), (_PAD, _PAD)]).reshape(-1), []
    for batch in _batches(radon, max(1, _RAY_STEPS // (size * radon.bins))):
        (turned, along), shifts = radon.angles.beside(image)[:, batch], radon.shifts.beside(image)[batch]
        columns = middle + (_floats(bins) - radon.centre) / along - shifts[..., None]
        starts = (xp.astype(turned, rows.dtype) * size + rows[:, None]) * (size + 2 * _PAD)
        near, far, fraction = _neighbours(lines, starts, columns, size)
        projections.append((near + fraction * (far - near)).sum(1) / abs(along[:, 0]))
    return xp.concat(projections)


@_forward.on_cpu
def _(image: Array, radon: Radon) -> Array:
    rows, sinogram = np.stack([image, image.T]), np.zeros((len(radon.degrees), radon.bins), np.float32)
    for batch in _batches(radon, _BATCH):
        angles = (radon.turned[batch], radon.shear[batch], radon.along[batch])
        in_parallel(_project, len(angles[0]), rows, *angles, radon.centre, sinogram[batch])
    return sinogram


@portable
def _smear(sinogram: Array, radon: Radon, *, is_adjoint: bool) -> Array:
    """Add each projection along its rays, through a triangle of unit area: as wide as `_forward` has it, or one bin."""
    xp, size = namespace(sinogram), radon.size
    offsets, image = _floats(xp.arange(size, device=sinogram.device) - size // 2), filled((size, size), 0, sinogram)
    lines = padded(sinogram, [(0, 0), (_PAD, _PAD)]).reshape(-1)
    starts = xp.arange(len(sinogram), device=sinogram.device)[:, None, None] * (radon.bins + 2 * _PAD)
    for batch in _batches(radon, max(1, _RAY_STEPS // size**2)):
        (turned, along), shifts = radon.angles.beside(sinogram)[:, batch], radon.shifts.beside(sinogram)[batch]
        of_row, of_column = xp.where(turned[:, 0] > 0, offsets, shifts), xp.where(turned[:, 0] > 0, shifts, offsets)
        bins = radon.centre + along * of_row[:, :, None] + along * of_column[:, None]
        near, far, fraction = _neighbours(lines, starts[batch], bins, radon.bins)
        height = 1 / abs(along) if is_adjoint else 1
        near *= (1 - fraction * height).clip(0, None)
        far *= (1 - (1 - fraction) * height).clip(0, None)
        image += (height * (near + far)).sum(0)
    return image


@_smear.on_cpu
def _(sinogram: Array, radon: Radon, *, is_adjoint: bool) -> Array:
    size, widths = radon.size, np.abs(radon.along) if is_adjoint else np.ones_like(radon.along)
    lines, rows = np.pad(sinogram, ((0, 0), (_PAD, _PAD))), np.zeros((2, size, size), np.float32)
    sheared = np.empty((min(_BATCH, len(lines)), _PHASES, _sheared_length(size)), np.float32)
    for batch in _batches(radon, _BATCH):
        along = radon.along[batch]
        in_parallel(_resample, len(along), lines[batch], along, widths[batch], radon.centre, sheared)
        in_parallel(_back_project, size, sheared, radon.turned[batch], radon.shear[batch], rows)
    return rows[0] + rows[1].T


def _batches(radon: Radon, size: int) -> Iterator[slice]:
    for start in range(0, len(radon.degrees), size):
        checkpoint()
        yield slice(start, start + size)


def _floats(integers: Array) -> Array:
    xp = namespace(integers)
    return xp.astype(integers, xp.float32)


def _neighbours(lines: Array, starts: Array, places: Array, length: int) -> tuple[Array, Array, Array]:
    """Return the samples on either side of each place in padded lines, and how far it lies from the first."""
    xp = namespace(lines)
    places = (places + _PAD).clip(0, length + _PAD)
    below = xp.floor(places)
    index = starts + xp.astype(below, starts.dtype)
    return lines[index], lines[index + 1], places - below


@inline
def _sheared_length(size: int) -> int:
    """Return the length of a line that holds a row at any shear, with the axis on its middle element."""
    return 2 * (size + _PAD + 1) + 1


@inline
def _offset(row: int, size: int, shear: float) -> tuple[int, int]:
    """Return where a row starts in such a line, and its fraction of a pixel in `_PHASES`."""
    fine = round((row - size // 2) * shear * _PHASES)
    return _sheared_length(size) // 2 - size // 2 + fine // _PHASES, fine % _PHASES


@inline
def _add(total: np.ndarray, line: np.ndarray) -> None:
    for n in range(total.size):
        total[n] += line[n]


@inline
def _gather(total: np.ndarray, line: np.ndarray, index: np.ndarray, near: np.ndarray, far: np.ndarray) -> None:
    # Scattered reads do not vectorise, so they are kept apart from the arithmetic, which does.
    for n in range(total.size):
        total[n] += near[n] * line[index[n]] + far[n] * line[index[n] + np.uint64(1)]


@kernel
def _project(
    start: int,
    stop: int,
    rows: np.ndarray,
    turned: np.ndarray,
    shear: np.ndarray,
    along: np.ndarray,
    centre: np.float32,
    out: np.ndarray,
) -> None:
    size, bins, zero, one = rows.shape[1], out.shape[1], np.float32(0), np.float32(1)
    sheared = np.empty((_PHASES, _sheared_length(size)), np.float32)
    middle, last = sheared.shape[1] // 2, np.float32(sheared.shape[1] - 2)
    index, near, far = np.zeros(bins, np.uint32), np.zeros(bins, np.float32), np.zeros(bins, np.float32)
    for angle in range(start, stop):
        sheared[:] = 0
        for row in range(size):
            whole, phase = _offset(row, size, shear[angle])
            _add(sheared[phase, whole : whole + size], rows[int(turned[angle]), row])
        step = one / along[angle]
        for phase in range(_PHASES):
            first = np.float32(middle - phase / _PHASES - centre * step)
            for n in range(bins):
                place = min(max(first + np.float32(np.int32(n)) * step, zero), last)
                index[n], fraction = np.int32(place), place - np.floor(place)
                near[n], far[n] = (one - fraction) * abs(step), fraction * abs(step)
            _gather(out[angle], sheared[phase], index, near, far)


@kernel
def _resample(
    start: int, stop: int, lines: np.ndarray, along: np.ndarray, widths: np.ndarray, centre: np.float32, out: np.ndarray
) -> None:
    """Work out what each projection adds to a pixel, for every place in the sheared lines."""
    length, zero, one = out.shape[2], np.float32(0), np.float32(1)
    last = np.float32(lines.shape[1] - 2)
    index, near, far = np.zeros(length, np.uint32), np.zeros(length, np.float32), np.zeros(length, np.float32)
    for angle in range(start, stop):
        step, height = along[angle], one / widths[angle]
        out[angle] = 0
        # Only this stretch falls on the detector.
        ends = (length // 2 - (centre + _PAD) / step, length // 2 + (last + 1 - centre - _PAD) / step)
        low, high = max(0, int(min(ends)) - 1), min(length, int(max(ends)) + 1)
        for phase in range(_PHASES):
            first = np.float32(centre + _PAD + (low + phase / _PHASES - length // 2) * step)
            for n in range(high - low):
                place = min(max(first + np.float32(np.int32(n)) * step, zero), last)
                index[n], fraction = np.int32(place), place - np.floor(place)
                near[n] = height * max(one - fraction * height, zero)
                far[n] = height * max(one - (one - fraction) * height, zero)
            _gather(out[angle, phase, low:high], lines[angle], index, near, far)


@kernel
def _back_project(
    start: int, stop: int, sheared: np.ndarray, turned: np.ndarray, shear: np.ndarray, rows: np.ndarray
) -> None:
    size = rows.shape[1]
    for row in range(start, stop):
        for angle in range(len(shear)):
            whole, phase = _offset(row, size, shear[angle])
            _add(rows[int(turned[angle]), row], sheared[angle, phase, whole : whole + size])
