"""The boundaries of an upright scan, each a best path within the room that the ones before leave.

Rows are those of pixel centres. Brightness is 0 in the vitreous and 1 in the brightest layer.
"""

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .paths import BARRED, along, best_path, detour_costs, mean_between

_ACROSS = 1.5
"""Columns over which the sharpest edges are averaged. Layers that were flattened first take twice that."""
_STIFFNESS = 0.05
"""The cost of a step of one row, beside edges that score 0.1 to 1."""
_USUAL_ASPECT = 4
"""Columns to one thickness of the retina. With fewer, slopes are steeper and paths must be suppler."""
_THINNEST = 8.0
"""Rows of retina."""
THINNEST_SHARE = 0.35
"""Of a scan's usual thickness. A fovea has 0.6."""
THIN_OUTER, THICK_OUTER = 0.7, 1.36
"""Of the usual distance from the ellipsoid zone through the epithelium. A sound retina has 0.8 to 1.35."""
LEAST_OUTER = 0.2
"""Of the thickness: that distance in most eyes."""
_UNLIKELY = np.float32(0.5)
"""What is left of an edge's score beyond those limits."""
_LEAST_GAIN = 0.3
"""Where the signal fades further, making up for it would only raise noise."""
_TISSUE, _FAINT = 0.3, 0.14
"""Brightness of the inner layers, and of the haze that the vitreous may hold."""
_MEMBRANE = 0.04
"""Brightness above `_FAINT` times share of the thickness: what a detached hyaloid puts before the retina."""
_BRIGHT, _BRILLIANT = 0.62, 0.78
"""Nerve fibres and the outer bands exceed the first, and nothing else the second."""
_DIM_COST, _BRILLIANT_GAIN = 4, 2
"""Of such tissue among the fibres, beside their edge. They keep thin fibres from taking the layers beneath, and thick
ones from ending at their own texture."""
_FIRST_BAND = 0.015
"""Brightness above `_BRIGHT` times share of the thickness: what lies above the second of the outer bands."""
_PLAIN_EDGE = 0.1
"""An inner layer's edge. A stronger one counts for no more, or the nerve fibres' would be taken for each of them."""
_DETOUR = 0.1
"""Of the thickness: how far another course of the fibres' edge must lie, to be a rival."""
WAVERING = 0.15
"""Of the outer layers' width: as much as a sound line strays."""
_OUT_OF_PLACE = np.float32(-1)
"""Milder than `BARRED`, for layers that the fovea lacks."""

# Each σ in depth below is a share of the scan's depth, of the extent of its tissue, of the retina's thickness or of the
# inner retina's. A smaller one places an edge more exactly, and follows the speckle more.
_TISSUE_SIGMA = 1 / 200
"""Of the scan's depth."""
_SHARP_SIGMA, _LASTING_SIGMA, _SURFACE_SIGMA, _BAND_SIGMA = 1 / 60, 1 / 20, 1 / 100, 1 / 30
_SURFACE_REACH, _BAND_BELOW = 1 / 15, 1 / 8
"""Of the extent: how far the surface may move when placed again, and the least from there to the outer band."""
_ABOVE_BAND, _BELOW_BAND = 0.35, 0.3
"""Of the thickness: where the outer band's edges are sought."""
_LEVEL_SIGMA, _FALL_SIGMA, _RPE_SIGMA, _ZONE_SIGMA = 1 / 40, 1 / 25, 1 / 50, 1 / 45
_INSIDE_EDGE, _THINNEST_OUTER = 1 / 20, 1 / 10
"""Of the thickness: how far above its first place the epithelium is looked at, and the least from it to the zone."""
_FIBRE_SIGMA, _PLEXIFORM_SIGMA = 1 / 33, 1 / 35
_BLURRED_SURFACE, _SURFACE_FALL, _ZONE_RISE = 1 / 25, 1 / 30, 1 / 20
"""Of the inner retina: what is left out beside the surface and the ellipsoid zone, whose own edges reach that far."""
_UNDER_FIBRES, _LEAST_ROOM = 0.07, 1 / 10
"""Of the inner retina: the least from the fibres to the inner plexiform layer's end, and the room they always have."""
_THINNEST_NUCLEAR, _INNER_NUCLEAR, _BETWEEN_PLEXIFORM = 1 / 8, 1 / 12, (0.1, 0.3)
"""Of the inner retina: the outer nuclear layer at the least, the inner one as usual, and the range from the end of one
plexiform layer to that of the other."""


class Tracing:
    """`suppleness` above 1 lets paths bend more, for a second opinion."""

    def __init__(self, image: np.ndarray, suppleness: float = 1.0) -> None:
        depth, width = image.shape
        tissue = smooth(image, (max(1, _TISSUE_SIGMA * depth), 2 * _ACROSS))
        # The signal fades towards the edges of many scans.
        gain = np.maximum(_sideways(tissue.max(0), 4 * _ACROSS), np.float32(_LEAST_GAIN))
        self.image, tissue = image / gain, tissue / gain
        extent = max(_THINNEST, float(np.median((tissue > _TISSUE).sum(0))))
        self._stiffness = _STIFFNESS / suppleness * min(1, width / extent / _USUAL_ASPECT)
        surface = self._surface_score(tissue, extent)
        self.ilm = self._inner_limiting_membrane(surface, extent)
        band = self._outer_band(extent)
        self.thickness = max(_THINNEST, float(np.median(band - self.ilm)))
        # Where the inner layers are faint, the first rise that was found is the outer band's own.
        if ((lowest := band - THINNEST_SHARE * self.thickness) < self.ilm).any():
            self.ilm = self._inner_limiting_membrane(surface * (np.arange(depth)[:, None] < lowest), extent)
        self.ellipsoid_zone, self.rpe, self.strongest_fall = self._edges_of(band)

    def _surface_score(self, tissue: np.ndarray, extent: float) -> np.ndarray:
        """For the first rise that is both sharp and lasting: an edge counts for less, the more lies above it."""
        sharp, lasting = (
            np.maximum(_rise(self.image, share * extent, _ACROSS), 0) for share in (_SHARP_SIGMA, _LASTING_SIGMA)
        )
        above = np.cumsum(np.maximum(tissue - np.float32(_FAINT), 0), 0) / np.float32(_MEMBRANE * extent)
        return np.sqrt(sharp * lasting) / (1 + np.square(above**2))

    def _inner_limiting_membrane(self, score: np.ndarray, extent: float) -> np.ndarray:
        rough = _sideways(best_path(score, self._stiffness / 2), _ACROSS)
        near = _span(-_SURFACE_REACH * extent, _SURFACE_REACH * extent)
        fine = best_path(_rise(along(self.image, rough, near), _SURFACE_SIGMA * extent, _ACROSS), self._stiffness / 2)
        return _sideways(rough + near[0] + fine, _ACROSS / 2)

    def _outer_band(self, extent: float) -> np.ndarray:
        """Nerve fibres can outshine the epithelium, but only it has the dark outer nuclear layer above it."""
        below = np.arange(len(self.image), dtype=np.float32)[:, None] - self.ilm
        soft = smooth(self.image, (max(1, _BAND_SIGMA * extent), 2 * _ACROSS))
        inside = below > _BAND_BELOW * extent
        darkest = np.minimum.accumulate(np.where(inside, soft, np.float32(1)), 0)
        score = np.where(inside, 2 * soft - darkest, _OUT_OF_PLACE * (below < 0))
        return _sideways(best_path(score, 2 * self._stiffness), 3 * _ACROSS)

    def _edges_of(self, band: np.ndarray) -> list[np.ndarray]:
        """Its first and last, and where the last would run if any width were as likely.

        Flattened along the band, the outer layers can be averaged far sideways.
        """
        thickness, across = self.thickness, 2 * _ACROSS
        offsets = _span(-_ABOVE_BAND * thickness, _BELOW_BAND * thickness)
        flat, rows = along(self.image, band, offsets), np.arange(len(offsets))
        level = smooth(flat, (max(1, _LEVEL_SIGMA * thickness), across))
        # The choroid has edges too, but under dimmer layers.
        just_above = along(level, np.zeros_like(band), rows - _INSIDE_EDGE * thickness)
        fall = just_above / 3 - _rise(flat, _FALL_SIGMA * thickness, across)
        steepness = -_rise(flat, _RPE_SIGMA * thickness, across)
        passed = np.cumsum(np.maximum(level - _BRIGHT, 0), 0) / thickness
        rise = _rise(flat, _ZONE_SIGMA * thickness, across) * np.exp(-passed / _FIRST_BAND)

        def epithelium(highest: np.ndarray | float, deepest: np.ndarray | float) -> np.ndarray:
            score = np.where((rows[:, None] < highest) | (rows[:, None] > deepest), _UNLIKELY * fall, fall)
            far_side = _sideways(best_path(np.where(offsets[:, None] >= 0, score, BARRED), self._stiffness), across)
            near = _span(-_INSIDE_EDGE * thickness, 0)  # it is placed again by its steepest part alone
            return far_side + near[0] + best_path(along(steepness, far_side, near), self._stiffness)

        def zone(outer: np.ndarray, least_width: float) -> np.ndarray:
            score = np.where(rows[:, None] > outer - least_width, _UNLIKELY * rise, rise)
            possible = rows[:, None] < outer - _THINNEST_OUTER * thickness
            return best_path(np.where(possible, score, BARRED), 4 * self._stiffness)

        # In places the choroid's edge is the stronger fall, or the epithelium's top the stronger rise. A second tracing
        # prefers the width that the first mostly found.
        strongest = epithelium(0, np.inf)
        inner = zone(strongest, 0)
        width = float(np.median(strongest - inner))
        highest = (inner + THIN_OUTER * width) * is_dented_from_below(band + inner, band + strongest, width)
        outer = epithelium(highest, inner + THICK_OUTER * max(width, LEAST_OUTER * thickness))
        inner = zone(outer, THIN_OUTER * width)
        return [band + offsets[0] + _sideways(line, across / 2) for line in (inner, outer, strongest)]

    def nerve_fibres(self) -> tuple[np.ndarray, np.ndarray]:
        """Their outer edge, and the `detour_costs` along it.

        It is the strongest fall above the inner plexiform layer with bright tissue above it.
        """
        inner = max(_THINNEST, float(np.median(self.ellipsoid_zone - self.ilm)))
        room = np.maximum(self._inner_plexiform(inner) - self.ilm - _UNDER_FIBRES * inner, _LEAST_ROOM * inner)
        rows, across = _span(0, float(room.max()))[:, None], 2 * _ACROSS
        flat = along(self.image, self.ilm, rows[:, 0])
        level = smooth(flat, (1, across))
        dim = np.maximum(_BRIGHT - level, 0) * (rows > _BLURRED_SURFACE * inner)
        enclosed = np.cumsum(_BRILLIANT_GAIN * np.maximum(level - _BRILLIANT, 0) - _DIM_COST * dim, 0) / inner
        score = np.where(rows < room, enclosed - _rise(flat, _FIBRE_SIGMA * inner, across), _OUT_OF_PLACE)
        edge = _sideways(best_path(score, self._stiffness / 2), _ACROSS)
        return self.ilm + edge, detour_costs(score, self._stiffness / 2, edge, _DETOUR * self.thickness)

    def _inner_plexiform(self, inner: float) -> np.ndarray:
        """Its outer edge, found from below, where layers follow the epithelium however thick the fibres are."""
        base = _sideways(self.rpe, 3 * _ACROSS)
        offsets = _span(min(float((self.ilm - base).min()), -1), 0)
        flat, origin = along(self.image, base, offsets), base + offsets[0]
        rows, top, zone = np.arange(len(offsets))[:, None], self.ilm - origin, self.ellipsoid_zone - origin
        fall = -_rise(flat, _PLEXIFORM_SIGMA * inner, 2 * _ACROSS) * (rows > top + _SURFACE_FALL * inner)
        fall = _PLAIN_EDGE * np.tanh(fall / _PLAIN_EDGE)

        # The outer plexiform layer ends where all is dark from there to the ellipsoid zone.
        totals, end = np.cumsum(smooth(flat, (0, _ACROSS)), 0), zone - _ZONE_RISE * inner
        beneath = (along(totals, end, np.zeros(1)) - totals) / np.maximum(end - rows, 1)
        possible = (rows > top) & (rows < zone - _THINNEST_NUCLEAR * inner)
        outer = best_path(np.where(possible, fall - beneath, _OUT_OF_PLACE), self._stiffness)

        # The inner one ends at the nearest fall above that, and the rise that follows is the outer one's beginning.
        height = (outer - rows) / inner
        score = fall - along(fall, np.zeros_like(base), rows[:, 0] + _INNER_NUCLEAR * inner) / 2 - height / 3
        possible = (height > _BETWEEN_PLEXIFORM[0]) & (height < _BETWEEN_PLEXIFORM[1])
        return origin + best_path(np.where(possible, score, _OUT_OF_PLACE), self._stiffness)

    def brightness(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """Between two lines, averaged over a few columns."""
        return _sideways(mean_between(self.image, top, bottom), 2 * _ACROSS)


def is_dented_from_below(zone: np.ndarray, rpe: np.ndarray, width: float) -> np.ndarray:
    """Where the two lines close in while the upper one runs straight on."""
    stretches, count = ndimage.label(rpe - zone < (1 - WAVERING) * width)
    if stretches.all():
        return np.zeros(len(zone), bool)
    columns = np.arange(len(zone))
    sag = np.abs(zone - np.interp(columns, columns[stretches == 0], zone[stretches == 0]))
    deepest = np.asarray(ndimage.maximum(sag, stretches, np.arange(1, count + 1)))
    return np.append(False, deepest < WAVERING * width)[stretches]


def _span(first: float, last: float) -> np.ndarray:
    return np.arange(np.floor(first), np.ceil(last) + 1, dtype=np.float32)


def _sideways(line: np.ndarray, columns: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(line, columns, mode="nearest")


def _rise(image: np.ndarray, down: float, across: float) -> np.ndarray:
    """The height of a step in brightness towards greater depth."""
    sigma = max(down, 1.0)
    return np.gradient(smooth(image, (sigma, across)), axis=0) * np.float32(np.sqrt(2 * np.pi) * sigma)
