"""Finding what in a stack is no image of the specimen: a whole plane, or a flash or a speck in one."""

import numpy as np
from scipy import ndimage

from ...measuring.fine_noise import robust_deviation
from ...numerics.binning import whole_blocks

_DARK = 0.25
"""Of the typical plane's light."""
_FLICKER = 0.2
"""A lamp does not flicker by more than this, so such a plane must show the specimen to be kept."""
_BLOCK = 4
_STRAY_FACTOR, _STRAY_REACH, _STRAY_DEVIATIONS = 3, 7, 10
"""A flash is this many times as strong as anything in the other planes within so many blocks, and so many deviations of
the noise."""
_GLINT, _STEADY = 1.75, 0.3
"""A glint is this many times as bright as the light, and its excess differs between planes by less than this share."""
_ONE_SIDED = 0.7
"""Of the contrast around a stray spot, the share that does not cancel. Refraction only moves light, so its does."""
_SAMPLES = 128
"""Along the shorter side, by which a plane is judged."""
_GLINT_RIM = 0.1
"""A glint reaches as far as it adds this share of the light."""


def busiest(activity: np.ndarray, side: int, stride: int = 1) -> tuple[slice, ...]:
    """The square whose middle has the most `activity`, which is given at every `stride` pixels."""
    around = ndimage.uniform_filter(activity, max(1, side // (2 * stride)))
    centre = np.multiply(np.unravel_index(np.argmax(around), around.shape), stride)
    starts = np.minimum(centre - side // 2, np.multiply(around.shape, stride) - side).clip(0)
    return tuple(slice(start, start + side) for start in starts.tolist())


def usable_planes(stack: np.ndarray) -> np.ndarray:
    """Which planes are images, rather than dark, blank or missing."""
    stride = max(1, min(stack.shape[1:]) // _SAMPLES)
    sample = stack[:, ::stride, ::stride]
    present = np.isfinite(sample).mean((1, 2))
    usable = present > present.max() / 2
    if not usable.any():
        return ~usable
    sample = sample[usable]
    levels = np.nanmean(sample, (1, 2))
    sample = np.where(np.isnan(sample), levels[:, None, None], sample)
    typical = np.quantile(levels, 0.5, method="higher")
    if not typical > 0:
        return usable
    sample /= typical
    noise = np.diff(sample).std((1, 2)) / 2**0.5
    # Averaging leaves structure as it is, and divides noise by the block's side.
    blank = whole_blocks(sample, _BLOCK).std((1, 2)) <= 2 * noise / _BLOCK
    lit_otherwise = (np.abs(levels / typical - 1) > _FLICKER) | (noise == 0)
    usable[usable] = (levels > _DARK * typical) & ~(blank & lit_otherwise & ~blank.all())
    return usable


def find_strays(stack: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each plane with light that did not come through the specimen, and where. The planes' means must be 1."""
    if min(stack.shape[1:]) < 4 * _BLOCK:
        return []
    blocks = whole_blocks(stack, _BLOCK)
    ranked = np.sort(blocks, 0)
    marks = np.repeat(_glints(ranked[0], ranked[-1])[None], len(stack), 0)
    if len(stack) > 2:
        marks |= _flashes(blocks - ranked[len(ranked) // 2])
    left_over = [(0, size % _BLOCK) for size in stack.shape[1:]]
    return [
        (plane, np.pad(ndimage.binary_dilation(marked).repeat(_BLOCK, 0).repeat(_BLOCK, 1), left_over, "edge"))
        for plane, marked in enumerate(marks)
        if marked.any()
    ]


def _glints(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Small spots that are far brighter than their surroundings, and the same at every focus."""
    steady = most - least < _STEADY * (least - 1)
    if not (steady & (least > _GLINT)).any():
        return np.zeros(least.shape, bool)
    around = ndimage.grey_opening(least, 2 * _STRAY_REACH + 1)
    cores = steady & (least > _GLINT * np.maximum(around, 1))
    return ndimage.binary_propagation(cores, mask=steady & (least > around + _GLINT_RIM) | cores)


def _flashes(blocks: np.ndarray) -> np.ndarray:
    """Where one plane has gained or lost light and no other shows anything like it, given what they do not share."""
    size = np.abs(blocks)
    runner_up, largest = np.sort(size, 0)[-2:]
    noise = robust_deviation(np.diff(blocks[:, ::4]))
    alone = largest > np.maximum(
        _STRAY_FACTOR * ndimage.maximum_filter(runner_up, _STRAY_REACH), _STRAY_DEVIATIONS * noise
    )
    found = np.zeros(blocks.shape, bool)
    for plane in np.unique(size.argmax(0)[alone]):
        own = blocks[plane] - np.median(blocks[plane])
        net, gross = (ndimage.uniform_filter(values, 2 * _STRAY_REACH + 1) for values in (own, np.abs(own)))
        cores = alone & (size[plane] == largest) & (np.abs(net) > _ONE_SIDED * (gross - noise))
        found[plane] = ndimage.binary_propagation(cores, mask=cores | (np.abs(own) > 2 * runner_up + 3 * noise))
    return found
