"""How much detail each part of an image holds above its noise, which decides how hard it is smoothed there.

A Wiener filter with the damping γ·DᵀD is best for a specimen whose derivatives have the variance 1/γ, in units of the
noise. A ladder of such filters is run from coarse to fine, and each part of the field goes down it for as long as the
derivatives there are as large as that. So nothing that is far away has a say. D takes second derivatives, because
the first are dominated by coarse structure, and say little about detail.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array, along, filled, namespace, pointwise, portable, size_of, take, to_numpy
from ...numerics.binning import binned, enlarged, smoothed
from ...numerics.derivatives import Derivatives, directional
from ...numerics.fourier import multiply
from ...numerics.jit import kernel, lean_kernel
from ...numerics.parallel import Scratch, in_parallel
from .camera import noise_variance
from .grid import Grid

_RUNG = 5.0
"""The ratio of one damping to the next."""
_DAMPINGS = _RUNG ** np.arange(9, -10, -1)
_FEWEST_FREEDOMS = 0.003
"""Per pixel, of the coarsest filter."""
_LEAST_PULL = 0.003
"""However clean the data, no real PSF is known well enough for a prior to pull less."""
_TRUSTED = 0.1
"""Where the PSF passes less than this share of what it does in the best direction, as in a missing cone, the image's
power comes from its edges and from errors in the PSF."""
_SHELLS = 64
"""Of frequency, in each of which the best direction is found."""
_NEIGHBOURHOOD = 8.0
"""The number of a filter's degrees of freedom over which its derivatives are averaged."""
_NARROWEST, _WIDEST = 1.5, 8.0
"""The σ in pixels over which derivatives are averaged: the least on any rung, and that for another operator."""
_CONVINCING = (0.5, 1.0)
"""The derivatives' energy over what is expected, from where it begins to count to where it counts in full."""
_DOUBT = 0.3
"""How much more it takes where the rung before found nothing. Noise alone passes a rung here and there."""
_BIN = 2
_TABULATED = np.geomspace(1e6, 1e-7, 40)
"""The dampings between which one with given degrees of freedom is interpolated."""
_LEAST_ENERGY = 100
"""Another operator's derivatives count as having at least one part in so many of the typical energy."""
_EMPTY_IMPORTANCE = 0.05
_MOST_FREQUENCIES = 2**15


@dataclass(frozen=True, eq=False)
class Detail:
    """The maps are on a coarse grid over the `Grid`, and in the solvers' units."""

    pilot: Array
    """A linear estimate of the scene, on the whole grid."""
    freedoms: Array
    """The share of a pixel's worth of information that the image holds at each place."""
    pull: Array
    """The slope of that filter's quadratic prior at a typical derivative."""
    derivative: Array
    """The size of such a derivative."""
    variance: Array
    """Of the noise."""
    importance: Array
    """From 0 where nothing was measured, through little where the field is empty, to 1."""
    transfer: Array
    """Of the blur that the maps allow for."""

    @staticmethod
    def enlarge(values: Array, grid: Grid) -> Array:
        return enlarged(values, (_BIN,) * values.ndim, grid.shape)

    def typical(self, values: Array) -> float:
        """The geometric mean over the specimen, to which a small bright part adds no more than any other."""
        return math.exp(np.sum(self.importance * np.log(values), dtype=float) / self.importance.sum(dtype=float))

    def scales(self, operator: Derivatives, grid: Grid) -> Array:
        """Roughly, the typical pull and derivative for this `operator`. Their ratios between operators are reliable."""
        bins, penalised = (_BIN,) * self.pilot.ndim, operator.spectrum(grid.fourier.frequencies())
        gains, sampled, share = sample_spectra(grid.shape, self.transfer, penalised)
        passed, dampings = np.abs(gains) ** 2, _TABULATED
        freedoms = [share @ (passed / (passed + damping * sampled + 1e-15)) for damping in dampings]
        damping = math.exp(np.interp(self.typical(self.freedoms), freedoms, np.log(dampings)))
        derivatives = grid.fourier.filter(self.pilot[None], np.sqrt(penalised))[0]
        energy = smoothed(binned(derivatives, bins, squared=True), [_WIDEST / _BIN] * len(bins))
        derivative = math.sqrt(
            self.typical(np.maximum(energy, np.float32(self.typical(self.derivative) ** 2 / _LEAST_ENERGY)))
        )
        return np.array([damping * derivative, derivative])


def map_detail(
    image: Array,
    seen: Array,
    counts: float | None,
    grid: Grid,
    transfer: Array,
    spacing: tuple[float, ...],
) -> Detail:
    """The `image` fills the grid without holes or seams, was measured where `seen`, and is overwritten."""
    xp, fourier, bins = namespace(image), grid.fourier, (_BIN,) * image.ndim
    passed, penalised = _power(transfer), directional(2, spacing).spectrum(fourier.frequencies(), image)
    inverted = _trusted(passed, fourier.frequencies(), spacing)
    spectrum = fourier.forward(image[None])
    multiply(spectrum, transfer, spectrum, conjugate=True)
    brightness, sample = binned(image, bins), sample_spectra(grid.shape, passed, inverted, penalised)
    del passed
    work = xp.empty_like(spectrum)

    def filtered(damping: float, spare: Array | None, *, derivative: bool) -> Array:
        return fourier.inverse(_wiener(spectrum, inverted, penalised, damping, derivative, work), spare)[0]

    logs: list[Array] = []
    for damping, freedoms in _rungs(*sample):
        width = max((_NEIGHBOURHOOD / freedoms) ** (1 / len(bins)) / math.sqrt(4 * math.pi), _NARROWEST)
        sigmas = [width / _BIN] * len(bins)
        energy = smoothed(binned(filtered(damping, image, derivative=True), bins, squared=True), sigmas)
        variance = (
            _variance(smoothed(brightness, sigmas), counts, freedoms / _NEIGHBOURHOOD)
            if counts
            else filled(energy.shape, 1, energy)
        )
        ratio = _over_expected(energy, variance, damping / freedoms)
        derivative = pointwise(lambda ratio: xp.sqrt(freedoms / damping * ratio))(ratio)
        here = [
            filled(ratio.shape, freedoms, ratio),
            pointwise(lambda size: freedoms / size)(derivative),
            derivative,
            variance,
        ]
        if not logs:
            logs, pilot = [pointwise(xp.log)(values) for values in here], filtered(damping, None, derivative=False)
            found, share = filled(ratio.shape, 0, ratio), filled(ratio.shape, 1, ratio)
            continue
        share = _conviction(ratio, share)
        if not share.any():
            continue
        for log, values in zip(logs, here, strict=True):
            _towards(log, pointwise(xp.log)(values, out=values), share, out=log)
        _towards(found, 1, share, out=found)
        _blend(pilot, filtered(damping, image, derivative=False), enlarged(share, bins, grid.shape))
    freedoms_map, pull, derivative, variance = (pointwise(xp.exp)(log, out=log) for log in logs)
    pull = pointwise(lambda pull, variance: pull / xp.sqrt(variance))(pull, variance)
    derivative = pointwise(lambda derivative, variance: derivative * xp.sqrt(variance))(derivative, variance)
    importance = pointwise(lambda seen, found: seen * (found + _EMPTY_IMPORTANCE) + 1e-9)(binned(seen, bins), found)
    return Detail(pilot, freedoms_map, pull, derivative, variance, importance, transfer)


@pointwise
def _power(transfer: Array) -> Array:
    return transfer.real**2 + transfer.imag**2


@pointwise
def _over_expected(energy: Array, variance: Array, per_variance: float) -> Array:
    """Return the derivatives' energy over that for which a filter is best."""
    return (energy / variance * per_variance).clip(_CONVINCING[0] / 2, None)


@pointwise
def _conviction(ratio: Array, before: Array) -> Array:
    """Return from 0 to 1 how far each place goes down to a rung, given how far it went down to the one `before`."""
    return ((ratio - _DOUBT * (1 - before) - _CONVINCING[0]) / (_CONVINCING[1] - _CONVINCING[0])).clip(0, 1)


@pointwise
def _towards(old: Array, new: Array, share: Array) -> Array:
    return old + share * (new - old)


def _variance(brightness: Array, counts: float, rarest: float) -> Array:
    """Where no photon was seen, it is still that of the `rarest` that could have been, in photons per pixel."""
    return noise_variance(brightness, counts, min(rarest / counts**2, 1))


def _trusted(passed: Array, frequencies: list[np.ndarray], spacing: tuple[float, ...]) -> Array:
    """The power that the PSF is taken to pass when it is inverted."""
    xp = namespace(passed)
    *earlier, last = (
        along((line / side).astype(np.float32) ** 2, axis, passed)
        for axis, (line, side) in enumerate(zip(frequencies, spacing, strict=True))
    )
    shell = _shell(xp.broadcast_to(sum(earlier), passed.shape), last)
    return _raised_to_share_of_best(passed, shell)


@pointwise
def _shell(squared: Array, last_squared: Array) -> Array:
    """Return the shell of a frequency, from its square along the last axis and along the others."""
    xp = namespace(squared)
    return xp.astype((4 * xp.log(squared + last_squared + 1e-12) + _SHELLS - 1).clip(0, _SHELLS - 1), xp.uint8)


@portable
def _raised_to_share_of_best(passed: Array, shell: Array) -> Array:
    xp = namespace(passed)
    best = xp.stack([xp.where(shell == index, passed, 0).max() for index in range(_SHELLS)])
    return xp.maximum(passed, (_TRUSTED * best + 1e-15)[xp.astype(shell, xp.int32)])


@_raised_to_share_of_best.on_cpu
def _(passed: Array, shell: Array) -> Array:
    best = np.max(in_parallel(_largest_in_shells, passed.size, passed.ravel(), shell.ravel(), Scratch((_SHELLS,))), 0)
    least = _TRUSTED * best + 1e-15
    return pointwise(lambda passed, shell: np.maximum(passed, least.take(shell)))(passed, shell)


def sample_spectra(shape: tuple[int, ...], *spectra: Array) -> list[np.ndarray]:
    """Their values at some thousands of the frequencies of an image, and the share of all that each stands for."""
    size = size_of(spectra[0])
    index = (
        np.arange(size) if size < _MOST_FREQUENCIES else np.random.default_rng(0).integers(0, size, _MOST_FREQUENCIES)
    )
    column = index % spectra[0].shape[-1]
    share = np.where((column == 0) | (2 * column == shape[-1]), 1.0, 2.0)
    return [*(to_numpy(take(values.ravel(), index, 0)) for values in spectra), share / share.sum()]


def _rungs(
    passed: np.ndarray, inverted: np.ndarray, penalised: np.ndarray, share: np.ndarray
) -> list[tuple[float, float]]:
    """Each damping, with its filter's degrees of freedom per pixel."""
    share = share * (penalised > 1e-12)  # the mean is no detail
    rungs = [(float(damping), float(share @ (passed / (inverted + damping * penalised))) or 1) for damping in _DAMPINGS]

    def pull(rung: tuple[float, float]) -> float:
        damping, freedoms = rung
        return math.sqrt(damping * freedoms)

    usable = [rung for rung in rungs if rung[1] >= _FEWEST_FREEDOMS and pull(rung) >= _LEAST_PULL]
    return usable or [min(rungs, key=lambda rung: abs(math.log(pull(rung) / _LEAST_PULL)))]


@portable
def _wiener(spectrum: Array, inverted: Array, penalised: Array, damping: float, derivative: bool, out: Array) -> Array:
    """From the spectrum of Hᵀy, put into `out` that of the Wiener estimate, or of the size of its `derivative`."""
    gain = (namespace(spectrum).sqrt(penalised) if derivative else 1) / (inverted + damping * penalised)
    return multiply(spectrum, gain, out)


@_wiener.on_cpu
def _(spectrum: Array, inverted: Array, penalised: Array, damping: float, derivative: bool, out: Array) -> Array:
    flat = (array.reshape(-1).view(np.float32) for array in (spectrum, inverted, penalised, out))
    in_parallel(_wiener_kernel, spectrum.size, *flat, np.float32(damping), derivative)
    return out


@portable
def _blend(old: Array, new: Array, share: Array) -> None:
    old += share * (new - old)


@_blend.on_cpu
def _(old: Array, new: Array, share: Array) -> None:
    in_parallel(_blend_kernel, old.size, old.ravel(), new.ravel(), share.ravel())


@kernel
def _largest_in_shells(start: int, stop: int, values: np.ndarray, shell: np.ndarray, best: np.ndarray) -> np.ndarray:
    for i in range(start, stop):
        if values[i] > best[shell[i]]:
            best[shell[i]] = values[i]
    return best


@lean_kernel
def _wiener_kernel(
    start: int,
    stop: int,
    spectrum: np.ndarray,
    inverted: np.ndarray,
    penalised: np.ndarray,
    out: np.ndarray,
    damping: np.float32,
    derivative: bool,
) -> None:
    spectrum, out = spectrum[2 * start : 2 * stop], out[2 * start : 2 * stop]
    inverted, penalised = inverted[start:stop], penalised[start:stop]
    for i in range(inverted.size):
        gain = (np.sqrt(penalised[i]) if derivative else np.float32(1)) / (inverted[i] + damping * penalised[i])
        out[2 * i], out[2 * i + 1] = gain * spectrum[2 * i], gain * spectrum[2 * i + 1]


@lean_kernel
def _blend_kernel(start: int, stop: int, old: np.ndarray, new: np.ndarray, share: np.ndarray) -> None:
    old, new, share = old[start:stop], new[start:stop], share[start:stop]
    for i in range(old.size):
        old[i] += share[i] * (new[i] - old[i])
