"""Each boundary of an upright scan is traced as a best path, within the room that the ones before leave.

Rows are those of pixel centres. Brightness is 0 in the vitreous and 1 in the brightest layer.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .paths import BARRED, best_path, detour_costs, mean_between, resample_along


@dataclass(frozen=True)
class RetinalAnatomy:
    """Says how bright and how thick the layers of a retina are. All values are empirical.

    Wider ranges admit more unusual eyes, and more wrong paths. A length is a share of the `extent` of all bright
    tissue, of the `thickness` of the retina, of the `inner` retina above the ellipsoid zone, or of the `outer` layers
    from there through the epithelium.
    """

    haze_brightness: float = 0.14
    """The vitreous may hold haze this bright."""
    tissue_brightness: float = 0.3
    """The inner layers are brighter than this."""
    band_brightness: float = 0.62
    """Nerve fibres and the outer bands are brighter than this."""
    peak_brightness: float = 0.78
    """Only nerve fibres and the outer bands are ever brighter than this."""
    hyaloid_integral: float = 0.04
    """A detached hyaloid puts this much before the retina, as brightness above the haze times share of the extent."""
    first_band_integral: float = 0.015
    """This much lies above the second outer band, as brightness above `band_brightness` times share of the
    thickness."""
    min_thickness_rows: float = 8.0
    """No retina counts as thinner."""
    min_local_of_thickness: float = 0.35
    """No place in a scan is thinner. A fovea has 0.6."""
    min_band_depth_of_extent: float = 1 / 8
    """The outer band lies at least this far below the surface."""
    outer_of_thickness: float = 0.2
    """The outer layers have this width in most eyes."""
    min_outer_of_thickness: float = 1 / 10
    """The ellipsoid zone lies at least this far above the epithelium."""
    thin_of_outer: float = 0.7
    """Thinner outer layers are unlikely. A sound retina has at least 0.8."""
    thick_of_outer: float = 1.36
    """Thicker ones are unlikely too. A sound retina has at most 1.35."""
    wavering_of_outer: float = 0.15
    """A sound line strays this far."""
    min_under_fibres_of_inner: float = 0.07
    """The inner plexiform layer ends at least this far below the nerve fibres."""
    min_fibre_room_of_inner: float = 1 / 10
    """The nerve fibres always have this much room."""
    min_outer_nuclear_of_inner: float = 1 / 8
    """The outer nuclear layer is at least this thick."""
    inner_nuclear_of_inner: float = 1 / 12
    """The inner nuclear layer is usually this thick."""
    plexiform_gap_of_inner: tuple[float, float] = (0.1, 0.3)
    """The ends of the two plexiform layers lie between these distances apart."""


ANATOMY = RetinalAnatomy()


@dataclass(frozen=True)
class BoundarySearch:
    """Sets the scores and the stiffness of the paths. All values are empirical.

    A smaller σ places an edge more exactly, and follows the speckle more. Lengths are shares of the scan's `depth`, or
    of what `RetinalAnatomy` names.
    """

    lateral_sigma_columns: float = 1.5
    """The sharpest edges are averaged sideways over this σ. Layers that were flattened first take twice that."""
    stiffness: float = 0.05
    """A step of one row costs this much, beside edges that score 0.1 to 1. More bridges shadows, and cuts corners."""
    usual_columns_per_thickness: float = 4
    """With fewer columns to one thickness of the retina, slopes are steeper and paths must be suppler."""
    min_gain: float = 0.3
    """Where the signal fades further, making up for it would only raise noise."""
    unlikely_factor: np.float32 = np.float32(0.5)
    """This much is left of an edge's score where the outer layers would be unusually thin or thick."""
    out_of_place_score: np.float32 = np.float32(-1)
    """It is milder than `BARRED`, for layers that the fovea lacks."""
    tissue_sigma_of_depth: float = 1 / 200
    """The extent of the tissue is measured after this blur."""

    # The inner limiting membrane.
    sharp_sigma_of_extent: float = 1 / 60
    """The surface must rise on this fine scale."""
    lasting_sigma_of_extent: float = 1 / 20
    """It must rise on this coarse scale too."""
    surface_sigma_of_extent: float = 1 / 100
    """It is then placed again on this scale."""
    surface_reach_of_extent: float = 1 / 15
    """That may move it this far."""

    # The outer band, from the ellipsoid zone through the epithelium.
    band_sigma_of_extent: float = 1 / 30
    """The band is found after this blur."""
    above_band_of_thickness: float = 0.35
    """Its edges are sought up to this far above it."""
    below_band_of_thickness: float = 0.3
    """They are sought down to this far below it."""
    level_sigma_of_thickness: float = 1 / 40
    """Brightness near it is read after this blur."""
    fall_sigma_of_thickness: float = 1 / 25
    """The fall to the choroid is first found on this scale."""
    inside_edge_of_thickness: float = 1 / 20
    """The epithelium is looked at up to this far above that first place."""
    rpe_sigma_of_thickness: float = 1 / 50
    """Its outer edge is placed again on this scale."""
    zone_sigma_of_thickness: float = 1 / 45
    """The rise of the ellipsoid zone is found on this scale."""

    # The inner layers.
    fibre_sigma_of_inner: float = 1 / 33
    """The edge of the nerve fibres is found on this scale."""
    plexiform_sigma_of_inner: float = 1 / 35
    """The ends of the plexiform layers are found on this scale."""
    surface_blur_of_inner: float = 1 / 25
    """Dim tissue this near the surface is its blurred edge, and is not held against the fibres."""
    surface_margin_of_inner: float = 1 / 30
    """Falls this near the surface are its own, and are left out."""
    zone_margin_of_inner: float = 1 / 20
    """The ellipsoid zone's own edge reaches this far above it, and is left out."""
    dim_tissue_cost: float = 4
    """Dim tissue among the fibres costs this much beside their edge, which keeps thin fibres from taking the layers
    beneath."""
    bright_tissue_gain: float = 2
    """Tissue above `peak_brightness` gains this much, which keeps thick fibres from ending at their own texture."""
    max_inner_edge: float = 0.1
    """A stronger edge counts for no more, or that of the nerve fibres would be taken for each inner layer's."""
    rival_distance_of_thickness: float = 0.1
    """Another course of the fibres' edge is a rival if it lies further away than this."""


SEARCH = BoundarySearch()


class LayerTracing:
    """Traces `ilm`, `ellipsoid_zone` and `rpe`. A `suppleness` above 1 lets paths bend more, for a second opinion."""

    def __init__(self, image: np.ndarray, suppleness: float = 1.0) -> None:
        depth, width = image.shape
        tissue = smooth(image, (max(1, SEARCH.tissue_sigma_of_depth * depth), 2 * SEARCH.lateral_sigma_columns))
        # The signal fades towards the edges of many scans.
        brightest = _smooth_laterally(tissue.max(0), 4 * SEARCH.lateral_sigma_columns)
        gain = np.maximum(brightest, np.float32(SEARCH.min_gain))
        self.image, tissue = image / gain, tissue / gain
        extent = max(ANATOMY.min_thickness_rows, float(np.median((tissue > ANATOMY.tissue_brightness).sum(0))))
        self._stiffness = SEARCH.stiffness / suppleness * min(1, width / extent / SEARCH.usual_columns_per_thickness)
        surface = self._surface_score(tissue, extent)
        self.ilm = self._inner_limiting_membrane(surface, extent)
        band = self._outer_band(extent)
        self.thickness = max(ANATOMY.min_thickness_rows, float(np.median(band - self.ilm)))
        # Where the inner layers are faint, the first rise that was found is the outer band's own.
        if ((lowest := band - ANATOMY.min_local_of_thickness * self.thickness) < self.ilm).any():
            self.ilm = self._inner_limiting_membrane(surface * (np.arange(depth)[:, None] < lowest), extent)
        self.ellipsoid_zone, self.rpe, self.strongest_fall = self._edges_of(band)

    def _surface_score(self, tissue: np.ndarray, extent: float) -> np.ndarray:
        """Score the first rise that is both sharp and lasting: an edge counts for less, the more lies above it."""
        sharp, lasting = (
            np.maximum(_axial_gradient(self.image, share * extent, SEARCH.lateral_sigma_columns), 0)
            for share in (SEARCH.sharp_sigma_of_extent, SEARCH.lasting_sigma_of_extent)
        )
        hyaloid = np.float32(ANATOMY.hyaloid_integral * extent)
        above = np.cumsum(np.maximum(tissue - np.float32(ANATOMY.haze_brightness), 0), 0) / hyaloid
        return np.sqrt(sharp * lasting) / (1 + np.square(above**2))

    def _inner_limiting_membrane(self, score: np.ndarray, extent: float) -> np.ndarray:
        """Return the best path through the `score`, placed again on the steepest rise near it."""
        rough = _smooth_laterally(best_path(score, self._stiffness / 2), SEARCH.lateral_sigma_columns)
        near = _span(-SEARCH.surface_reach_of_extent * extent, SEARCH.surface_reach_of_extent * extent)
        flat = resample_along(self.image, rough, near)
        rise = _axial_gradient(flat, SEARCH.surface_sigma_of_extent * extent, SEARCH.lateral_sigma_columns)
        fine = best_path(rise, self._stiffness / 2)
        return _smooth_laterally(rough + near[0] + fine, SEARCH.lateral_sigma_columns / 2)

    def _outer_band(self, extent: float) -> np.ndarray:
        """Return a path within the bright outer band.

        Nerve fibres can outshine the epithelium, but only it has the dark outer nuclear layer above it.
        """
        below = np.arange(len(self.image), dtype=np.float32)[:, None] - self.ilm
        soft = smooth(self.image, (max(1, SEARCH.band_sigma_of_extent * extent), 2 * SEARCH.lateral_sigma_columns))
        inside = below > ANATOMY.min_band_depth_of_extent * extent
        darkest = np.minimum.accumulate(np.where(inside, soft, np.float32(1)), 0)
        score = np.where(inside, 2 * soft - darkest, SEARCH.out_of_place_score * (below < 0))
        return _smooth_laterally(best_path(score, 2 * self._stiffness), 3 * SEARCH.lateral_sigma_columns)

    def _edges_of(self, band: np.ndarray) -> list[np.ndarray]:
        """Return the band's first and last edge, and where the last would run if any width were as likely.

        Flattened along the band, the outer layers can be averaged far sideways.
        """
        thickness, across = self.thickness, 2 * SEARCH.lateral_sigma_columns
        offsets = _span(-SEARCH.above_band_of_thickness * thickness, SEARCH.below_band_of_thickness * thickness)
        flat, rows = resample_along(self.image, band, offsets), np.arange(len(offsets))
        level = smooth(flat, (max(1, SEARCH.level_sigma_of_thickness * thickness), across))
        # The choroid has edges too, but under dimmer layers.
        just_above = resample_along(level, np.zeros_like(band), rows - SEARCH.inside_edge_of_thickness * thickness)
        fall = just_above / 3 - _axial_gradient(flat, SEARCH.fall_sigma_of_thickness * thickness, across)
        steepness = -_axial_gradient(flat, SEARCH.rpe_sigma_of_thickness * thickness, across)
        passed = np.cumsum(np.maximum(level - ANATOMY.band_brightness, 0), 0) / thickness
        discount = np.exp(-passed / ANATOMY.first_band_integral)
        rise = _axial_gradient(flat, SEARCH.zone_sigma_of_thickness * thickness, across) * discount

        def epithelium(highest: np.ndarray | float, deepest: np.ndarray | float) -> np.ndarray:
            score = np.where((rows[:, None] < highest) | (rows[:, None] > deepest), SEARCH.unlikely_factor * fall, fall)
            rough = best_path(np.where(offsets[:, None] >= 0, score, BARRED), self._stiffness)
            far_side = _smooth_laterally(rough, across)
            # It is placed again by its steepest part alone.
            near = _span(-SEARCH.inside_edge_of_thickness * thickness, 0)
            return far_side + near[0] + best_path(resample_along(steepness, far_side, near), self._stiffness)

        def zone(outer: np.ndarray, least_width: float) -> np.ndarray:
            score = np.where(rows[:, None] > outer - least_width, SEARCH.unlikely_factor * rise, rise)
            possible = rows[:, None] < outer - ANATOMY.min_outer_of_thickness * thickness
            return best_path(np.where(possible, score, BARRED), 4 * self._stiffness)

        # In places the choroid's edge is the stronger fall, or the epithelium's top the stronger rise. A second tracing
        # prefers the width that the first mostly found.
        strongest = epithelium(0, np.inf)
        inner = zone(strongest, 0)
        width = float(np.median(strongest - inner))
        highest = (inner + ANATOMY.thin_of_outer * width) * is_dented_from_below(band + inner, band + strongest, width)
        outer = epithelium(highest, inner + ANATOMY.thick_of_outer * max(width, ANATOMY.outer_of_thickness * thickness))
        inner = zone(outer, ANATOMY.thin_of_outer * width)
        return [band + offsets[0] + _smooth_laterally(line, across / 2) for line in (inner, outer, strongest)]

    def nerve_fibres(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the outer edge of the nerve fibre layer, and the `detour_costs` along it.

        It is the strongest fall above the inner plexiform layer with bright tissue above it.
        """
        inner = max(ANATOMY.min_thickness_rows, float(np.median(self.ellipsoid_zone - self.ilm)))
        room = np.maximum(
            self._inner_plexiform(inner) - self.ilm - ANATOMY.min_under_fibres_of_inner * inner,
            ANATOMY.min_fibre_room_of_inner * inner,
        )
        rows, across = _span(0, float(room.max()))[:, None], 2 * SEARCH.lateral_sigma_columns
        flat = resample_along(self.image, self.ilm, rows[:, 0])
        level = smooth(flat, (1, across))
        dim = np.maximum(ANATOMY.band_brightness - level, 0) * (rows > SEARCH.surface_blur_of_inner * inner)
        bright = np.maximum(level - ANATOMY.peak_brightness, 0)
        enclosed = np.cumsum(SEARCH.bright_tissue_gain * bright - SEARCH.dim_tissue_cost * dim, 0) / inner
        rise = _axial_gradient(flat, SEARCH.fibre_sigma_of_inner * inner, across)
        score = np.where(rows < room, enclosed - rise, SEARCH.out_of_place_score)
        edge = _smooth_laterally(best_path(score, self._stiffness / 2), SEARCH.lateral_sigma_columns)
        rival_rows = SEARCH.rival_distance_of_thickness * self.thickness
        return self.ilm + edge, detour_costs(score, self._stiffness / 2, edge, rival_rows)

    def _inner_plexiform(self, inner: float) -> np.ndarray:
        """Return the outer edge of the inner plexiform layer.

        It is found from below, where layers follow the epithelium however thick the fibres are.
        """
        base = _smooth_laterally(self.rpe, 3 * SEARCH.lateral_sigma_columns)
        offsets = _span(min(float((self.ilm - base).min()), -1), 0)
        flat, origin = resample_along(self.image, base, offsets), base + offsets[0]
        rows, top, zone = np.arange(len(offsets))[:, None], self.ilm - origin, self.ellipsoid_zone - origin
        rise = _axial_gradient(flat, SEARCH.plexiform_sigma_of_inner * inner, 2 * SEARCH.lateral_sigma_columns)
        fall = -rise * (rows > top + SEARCH.surface_margin_of_inner * inner)
        fall = SEARCH.max_inner_edge * np.tanh(fall / SEARCH.max_inner_edge)

        # The outer plexiform layer ends where all is dark from there to the ellipsoid zone.
        totals = np.cumsum(smooth(flat, (0, SEARCH.lateral_sigma_columns)), 0)
        end = zone - SEARCH.zone_margin_of_inner * inner
        beneath = (resample_along(totals, end, np.zeros(1)) - totals) / np.maximum(end - rows, 1)
        possible = (rows > top) & (rows < zone - ANATOMY.min_outer_nuclear_of_inner * inner)
        outer = best_path(np.where(possible, fall - beneath, SEARCH.out_of_place_score), self._stiffness)

        # The inner one ends at the nearest fall above that, and the rise that follows is the outer one's beginning.
        height = (outer - rows) / inner
        next_fall = resample_along(fall, np.zeros_like(base), rows[:, 0] + ANATOMY.inner_nuclear_of_inner * inner)
        score = fall - next_fall / 2 - height / 3
        possible = (height > ANATOMY.plexiform_gap_of_inner[0]) & (height < ANATOMY.plexiform_gap_of_inner[1])
        return origin + best_path(np.where(possible, score, SEARCH.out_of_place_score), self._stiffness)

    def brightness(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """Return the mean brightness between two lines, averaged over a few columns."""
        return _smooth_laterally(mean_between(self.image, top, bottom), 2 * SEARCH.lateral_sigma_columns)


def is_dented_from_below(zone: np.ndarray, rpe: np.ndarray, width: float) -> np.ndarray:
    """Return where the two lines close in while the upper one runs straight on."""
    stretches, count = ndimage.label(rpe - zone < (1 - ANATOMY.wavering_of_outer) * width)
    if stretches.all():
        return np.zeros(len(zone), bool)
    columns = np.arange(len(zone))
    sag = np.abs(zone - np.interp(columns, columns[stretches == 0], zone[stretches == 0]))
    deepest = np.asarray(ndimage.maximum(sag, stretches, np.arange(1, count + 1)))
    return np.append(False, deepest < ANATOMY.wavering_of_outer * width)[stretches]


def _span(first: float, last: float) -> np.ndarray:
    """Return the whole offsets that cover the range from `first` to `last`."""
    return np.arange(np.floor(first), np.ceil(last) + 1, dtype=np.float32)


def _smooth_laterally(line: np.ndarray, columns: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(line, columns, mode="nearest")


def _axial_gradient(image: np.ndarray, down: float, across: float) -> np.ndarray:
    """Return the gradient in depth after a Gaussian blur, scaled so that a step in brightness gives its height."""
    sigma = max(down, 1.0)
    return np.gradient(smooth(image, (sigma, across)), axis=0) * np.float32(np.sqrt(2 * np.pi) * sigma)
