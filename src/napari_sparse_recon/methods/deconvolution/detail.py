"""How much detail each part of an image holds above its noise, which decides how hard it is smoothed there.

A Wiener filter with the damping γ·DᵀD is best for a specimen whose derivatives have the variance 1/γ, in units of the
noise. A ladder of such filters is run from coarse to fine, and each part of the field goes down it for as long as the
derivatives there are as large as that. So nothing that is far away has a say. D takes second derivatives, because
the first are dominated by coarse structure, and say little about detail.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...numerics.binning import binned, enlarged, smoothed
from ...numerics.derivatives import Derivatives, directional
from ...numerics.fourier import multiply
from ...numerics.jit import lean_kernel
from ...numerics.parallel import in_parallel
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

    pilot: np.ndarray
    """A linear estimate of the scene, on the whole grid."""
    freedoms: np.ndarray
    """The share of a pixel's worth of information that the image holds at each place."""
    pull: np.ndarray
    """The slope of that filter's quadratic prior at a typical derivative."""
    derivative: np.ndarray
    """The size of such a derivative."""
    variance: np.ndarray
    """Of the noise."""
    importance: np.ndarray
    """From 0 where nothing was measured, through little where the field is empty, to 1."""
    transfer: np.ndarray
    """Of the blur that the maps allow for."""

    @staticmethod
    def enlarge(values: np.ndarray, grid: Grid) -> np.ndarray:
        return enlarged(values, (_BIN,) * values.ndim, grid.shape)

    def typical(self, values: np.ndarray) -> float:
        """The geometric mean over the specimen, to which a small bright part adds no more than any other."""
        return math.exp(np.sum(self.importance * np.log(values), dtype=float) / self.importance.sum(dtype=float))

    def scales(self, operator: Derivatives, grid: Grid) -> np.ndarray:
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
    image: np.ndarray,
    seen: np.ndarray,
    counts: float | None,
    grid: Grid,
    transfer: np.ndarray,
    spacing: tuple[float, ...],
) -> Detail:
    """The `image` fills the grid without holes or seams, and was measured where `seen`. See `Camera.counts`."""
    fourier, bins = grid.fourier, (_BIN,) * image.ndim
    passed, penalised = transfer.real**2 + transfer.imag**2, directional(2, spacing).spectrum(fourier.frequencies())
    inverted = _trusted(passed, fourier.frequencies(), spacing)
    spectrum = fourier.forward(image[None])
    multiply(spectrum, transfer, spectrum, conjugate=True)
    brightness, sample = binned(image, bins), sample_spectra(grid.shape, passed, inverted, penalised)
    del passed, image

    def filtered(damping: float, *, derivative: bool) -> np.ndarray:
        out = np.empty_like(spectrum)
        flat = (array.reshape(-1).view(np.float32) for array in (spectrum, inverted, penalised, out))
        in_parallel(_wiener, spectrum.size, *flat, np.float32(damping), derivative)
        return fourier.inverse(out)[0]

    maps: np.ndarray | None = None
    for damping, freedoms in _rungs(*sample):
        width = max((_NEIGHBOURHOOD / freedoms) ** (1 / len(bins)) / math.sqrt(4 * math.pi), _NARROWEST)
        sigmas = [width / _BIN] * len(bins)
        energy = smoothed(binned(filtered(damping, derivative=True), bins, squared=True), sigmas)
        variance = (
            _variance(smoothed(brightness, sigmas), counts, freedoms / _NEIGHBOURHOOD)
            if counts
            else np.ones_like(energy)
        )
        ratio = np.maximum(energy / variance * np.float32(damping / freedoms), np.float32(_CONVINCING[0] / 2))
        derivative = np.sqrt(freedoms / damping * ratio)
        here = np.log([np.full_like(ratio, freedoms), freedoms / derivative, derivative, variance])
        if maps is None:
            maps, pilot, found = here, filtered(damping, derivative=False), np.zeros_like(ratio)
            share = np.ones_like(ratio)
            continue
        doubt = np.float32(_DOUBT) * (1 - share)
        share = ((ratio - doubt - _CONVINCING[0]) / (_CONVINCING[1] - _CONVINCING[0])).clip(0, 1)
        if not share.any():
            continue
        maps += share * (here - maps)
        found += share * (1 - found)
        finer = filtered(damping, derivative=False)
        in_parallel(_blend, pilot.size, pilot.ravel(), finer.ravel(), enlarged(share, bins, grid.shape).ravel())
    assert maps is not None
    freedoms_map, pull, derivative, variance = np.exp(maps)
    deviation = np.sqrt(variance)
    importance = binned(seen, bins) * (found + np.float32(_EMPTY_IMPORTANCE)) + np.float32(1e-9)
    return Detail(pilot, freedoms_map, pull / deviation, derivative * deviation, variance, importance, transfer)


def _variance(brightness: np.ndarray, counts: float, rarest: float) -> np.ndarray:
    """Where no photon was seen, it is still that of the `rarest` that could have been, in photons per pixel."""
    return noise_variance(brightness, counts, min(rarest / counts**2, 1))


def _trusted(passed: np.ndarray, frequencies: list[np.ndarray], spacing: tuple[float, ...]) -> np.ndarray:
    """The power that the PSF is taken to pass when it is inverted."""
    lines = np.ix_(*((line / side).astype(np.float32) ** 2 for line, side in zip(frequencies, spacing, strict=True)))
    shell = (4 * np.log(reduce(np.add, lines) + np.float32(1e-12)) + _SHELLS - 1).clip(0, _SHELLS - 1).astype(np.uint8)
    best = np.zeros(_SHELLS, np.float32)
    np.maximum.at(best, shell.ravel(), passed.ravel())
    return np.maximum(passed, (np.float32(_TRUSTED) * best)[shell] + np.float32(1e-15))


def sample_spectra(shape: tuple[int, ...], *spectra: np.ndarray) -> list[np.ndarray]:
    """Their values at some thousands of the frequencies of an image, and the share of all that each stands for."""
    size = spectra[0].size
    index = (
        np.arange(size) if size < _MOST_FREQUENCIES else np.random.default_rng(0).integers(0, size, _MOST_FREQUENCIES)
    )
    column = index % spectra[0].shape[-1]
    share = np.where((column == 0) | (2 * column == shape[-1]), 1.0, 2.0)
    return [*(values.ravel()[index] for values in spectra), share / share.sum()]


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


@lean_kernel
def _wiener(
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
def _blend(start: int, stop: int, old: np.ndarray, new: np.ndarray, share: np.ndarray) -> None:
    old, new, share = old[start:stop], new[start:stop], share[start:stop]
    for i in range(old.size):
        old[i] += share[i] * (new[i] - old[i])
