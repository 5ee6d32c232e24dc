"""The detection of rows, columns, planes and streaks that the samples on either side of them contradict.

Whatever came through optics changes gradually: a large step from one line to the next has steps of the same sign beside
it. A fault, be it zeroed, raised, scaled, shifted or from elsewhere, begins and ends abruptly. With d the steps along
an axis, and ⟨⟩ a mean over a short segment of a line, the power of the step that its neighbours do not explain is

    abrupt[i] = ⟨d[i]²⟩ − k·max(⟨d[i]·d[i−1]⟩, ⟨d[i]·d[i+1]⟩, 0)

That is the noise's power in flat parts, and less than nothing on a blurred edge or filament, however bright and level.
A seam is a boundary at which it is an outlier among the other boundaries. The lines between two seams are spoilt if the
lines outside them agree with each other. So are blank lines among noisy ones, whose seams a dark background would hide.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..numerics.arrays import Array, batch_size, beside, map_beside, namespace, size_of, to_numpy
from .hot_pixels import least_excess
from .outliers import SpoiltData, outlier_limit


@dataclass(frozen=True)
class SeamDetection:
    """These decide which lines and streaks are spoilt. All are empirical.

    Looser values find fainter faults, and begin to take sharp structure of the specimen for them.
    """

    explained_over_neighbour: float = 6
    """This is k: a step explains one so many times its size beside it, as on an edge that is 1.5 pixels wide."""
    segment_samples: int = 8
    """A segment has at least so many samples. Shorter ones fit between structures, and are noisier."""
    max_segments: int = 24
    """A long line is cut into so many segments. More find shorter faults, and take longer."""
    is_cautious: bool = False
    """If so, a fault must show along most of a line, and a blank line is judged like any other."""
    judges_edges: bool = True
    """If not, a fault must have sound lines on both sides."""
    part_segments: int = 3
    """A fault may show in only so many segments, as a shifted row does where the specimen is sparse."""
    neighbourhood_lines: int = 32
    """The usual step is the median of so many lines. Fewer follow uneven noise better, and are sooner all spoilt."""
    min_step_ratio: float = 2
    """A seam's step is at least so many times the usual one."""
    busy_quantile: float = 0.95
    """A fault in part of a line exceeds this quantile of all segments, by that ratio. Lower takes chance rows of single
    photons for faults."""
    max_gap_ratio: float = 0.5
    """The lines outside a fault differ by at most this share of the step at its seams."""
    max_run_lines: int = 16
    """A fault is at most so many lines wide. Much more would take the tiles of a mosaic."""
    max_run_share: float = 0.2
    """Nor does it cover more than this share of the axis."""
    max_streak_px: int = 3
    """A streak, such as the track of a cosmic ray, is at most so wide."""
    min_streak_ratio: float = 10
    """Its sides are so many times as steep as anything beside or within it, and as the usual step around it. That is
    more than k, because single samples are noisier than segments."""
    min_streak_samples: int = 3
    """It has at least so many samples that touch. Lone ones are for `find_hot_pixels`, which looks all around them."""
    min_streak_profiles: int = 2
    """So many profiles across it show that. One alone may do so by chance, where the image is hardly resolved."""


SEAMS = SeamDetection()
_FEWEST_LINES, _SHORTEST_LINE = 6, 16
"""Fewer lines, or lines with fewer samples, are not judged."""
_PLANE_SAMPLES = 2**14
"""A plane is judged by about so many of its samples."""
_BLANK_SAMPLES = 48
"""So many samples of a line show whether it may be blank."""
_BATCH_SAMPLES = 2**18
"""One thread looks through about so many samples together."""


def leave_out_spoilt(
    image: Array, axes: Sequence[int], *, streaks: bool = False, rules: SeamDetection = SEAMS
) -> SpoiltData:
    """Put NaN in place of the spoilt slices along these `axes`, and of `streaks` in a plane, and say what they were.

    The axes are −1 for columns, −2 for rows and −3 for planes. The optics must be resolved along each.
    """
    xp, planes = namespace(image), image if image.ndim == 3 else image[None]
    slices: dict[int, list[int]] = {}
    if -3 in axes:
        rows = planes[:, :: math.ceil(size_of(planes[0]) / _PLANE_SAMPLES)]
        slices[-3] = [index for _, index in _LineSteps(rows.reshape(1, len(rows), -1), rules).spoilt_lines()]
        for index in slices[-3]:
            planes[index] = np.nan
    lateral = {axis: planes if axis == -2 else xp.moveaxis(planes, 1, 2) for axis in axes if axis > -3}
    batch = batch_size(planes, size_of(planes[0]), _BATCH_SAMPLES)
    least = least_excess(planes) if streaks and lateral else 0.0

    def search(first: int) -> tuple[dict[int, list[int]], int]:
        found, steep, count = {}, {}, 0
        for axis, lines in lateral.items():
            steps = _LineSteps(lines := lines[first : first + batch], rules)
            spoilt = steps.spoilt_lines()
            found[axis] = [index for _, index in spoilt]
            for plane, index in spoilt:
                lines[plane, index] = np.nan
            if least and steps.has_abrupt_step(least):
                steep[axis] = lines
        if steep and (marked := _find_streaks(steep, least, rules)) is not None:
            planes[first : first + batch][beside(marked, planes)], count = np.nan, int(marked.sum())
        return found, count

    results = map_beside(image, search, range(0, len(planes), batch))
    slices |= {axis: sorted({index for found, _ in results for index in found[axis]}) for axis in lateral}
    return SpoiltData(slices, sum(count for _, count in results))


class _LineSteps:
    """This holds the `power` and the `abrupt` power of the steps between the rows of some planes, in each segment."""

    def __init__(self, planes: Array, rules: SeamDetection) -> None:
        self._planes, self._rules = planes, rules
        self.power = self.abrupt = np.zeros((len(planes), 0, 0))
        count, length = planes.shape[1:]
        if count < _FEWEST_LINES or length < max(_SHORTEST_LINE, rules.part_segments * rules.segment_samples):
            return
        self._steps = steps = self._segments(planes[:, 1:] - planes[:, :-1])
        power, shared = _mean_products(steps, steps), _mean_products(steps[:, 1:], steps[:, :-1])
        if power.any() and np.isfinite(power.max()):
            explained = np.zeros_like(power)
            np.maximum(shared, 0, out=explained[:, 1:])
            np.maximum(shared, explained[:, :-1], out=explained[:, :-1])
            self.power, self.abrupt = power, power - np.float32(rules.explained_over_neighbour) * explained

    def has_abrupt_step(self, size: float) -> bool:
        """Tell whether a segment has enough abrupt power to hold one step of this `size`."""
        return bool(self.abrupt.size) and math.sqrt(max(self.abrupt.max(), 0) * self._steps.shape[-1]) > size

    def spoilt_lines(self) -> list[tuple[int, int]]:
        """Return the plane and the row of each spoilt row."""
        if not self.power.size:
            return []
        rules, usual = self._rules, self._usual_power()
        most_ratio, part_ratio = rules.min_step_ratio, 2 * rules.min_step_ratio
        # Counting is quicker than ranking, and rules out nearly every sound plane.
        most, part = (np.count_nonzero(self.abrupt > ratio**2 * usual, -1) for ratio in (most_ratio, part_ratio))
        may_have_seam = (2 * most > self.power.shape[-1]) | (part >= rules.part_segments)
        spoilt = [] if rules.is_cautious else self._blank_lines()
        for plane in np.flatnonzero(may_have_seam.any(1)).tolist():
            ratios = np.sqrt(self.abrupt[plane].clip(0) / usual[plane])
            most, part = np.sort(ratios)[:, [(ratios.shape[1] - 1) // 2, -rules.part_segments]].T
            is_whole = most > np.maximum(outlier_limit(most), most_ratio)
            is_seam = is_whole | (part > np.maximum(outlier_limit(part), part_ratio))
            busy = np.inf if rules.is_cautious else np.quantile(ratios[~is_seam], rules.busy_quantile)
            is_seam &= is_whole | (part > most_ratio * busy)
            spoilt += [(plane, index) for run in self._runs(plane, is_seam, is_whole, ratios) for index in run]
        return sorted(set(spoilt))

    def _blank_lines(self) -> list[tuple[int, int]]:
        """Return the short runs of constant lines between lines in which most samples differ from the next."""
        sample = self._planes[..., :: max(1, self._planes.shape[-1] // _BLANK_SAMPLES)]
        changes = to_numpy((sample[..., 1:] != sample[..., :-1]).sum(-1)) / (sample.shape[-1] - 1)
        blank = []
        for plane in np.flatnonzero((changes == 0).any(1)).tolist():
            around = np.pad(changes[plane], 1, constant_values=1)
            for (run,) in ndimage.find_objects(ndimage.label(changes[plane] == 0)[0]):
                lines = self._planes[plane, run]
                is_short = len(lines) <= self._widest and min(around[run.start], around[run.stop + 1]) > 0.5
                if is_short and (lines == lines[:, :1]).all():
                    blank += [(plane, index) for index in range(run.start, run.stop)]
        return blank

    @property
    def _widest(self) -> int:
        return max(1, min(self._rules.max_run_lines, int(self._rules.max_run_share * self._planes.shape[1])))

    def _runs(self, plane: int, is_seam: np.ndarray, is_whole: np.ndarray, ratios: np.ndarray) -> list[range]:
        """Return the lines of one plane from each seam up to the first one after which the data go on as before.

        A clear seam that is left over near an edge ends a run from that edge, unless a fainter step undoes it.
        """
        lines, power, rules, runs = self._planes[plane], self.power[plane], self._rules, []
        unpaired = set((np.flatnonzero(is_seam) + 1).tolist())  # a seam is known by the line after it
        count, widest = len(lines), self._widest

        def is_bridged(run: range, shows: np.ndarray) -> bool:
            """Tell whether the lines outside a run agree, and no step within it is far larger than its seams.

            That is judged in the segments in which the fault `shows`.
            """
            across = self._segments(lines[run.stop] - lines[run.start - 1])
            seam = np.minimum(power[run.start - 1], power[run.stop - 1])[shows]
            gap, within = _mean_products(across, across)[shows], power[run.start - 1 : run.stop].max(0)[shows]
            with np.errstate(divide="ignore", invalid="ignore"):  # lines may repeat, with no step at all
                return bool(np.median(gap / seam) < rules.max_gap_ratio**2 < np.median(seam / within))

        def are_paired(start: int, stop: int) -> bool:
            shows = np.minimum(ratios[start - 1], ratios[stop - 1]) > rules.min_step_ratio
            if shows.sum() < rules.part_segments or (stop - start > 2 and not is_whole[[start - 1, stop - 1]].all()):
                return False
            return is_bridged(range(start, stop), shows)

        for start in sorted(unpaired):
            stops = (stop for stop in range(start + 1, start + widest + 1) if {start, stop} <= unpaired)
            if stop := next((stop for stop in stops if are_paired(start, stop)), None):
                unpaired -= set(range(start, stop + 1))
                runs.append(range(start, stop))
        for seam in sorted(unpaired) if rules.judges_edges else ():
            to_edge = min(range(seam), range(seam, count), key=len)
            # Nothing lies beyond an edge to confirm the fault, so it must be twice as clear.
            if len(to_edge) <= widest and is_whole[seam - 1] and np.median(ratios[seam - 1]) > 2 * rules.min_step_ratio:
                shows, widths = ratios[seam - 1] > rules.min_step_ratio, range(1, widest + 1)
                adjacent = (run for width in widths for run in (range(seam - width, seam), range(seam, seam + width)))
                inner = (run for run in adjacent if run.start > 0 and run.stop < count)
                runs.append(next((run for run in inner if is_bridged(run, shows)), to_edge))
        return runs

    def _usual_power(self) -> np.ndarray:
        """Return the median power of the steps around each segment, but at least its plane's, and one grey level."""
        power, count = self.power, self.power.shape[1]
        size = min(count, self._rules.neighbourhood_lines)
        starts = np.minimum(np.arange(0, count, size), count - size)
        medians = np.sort(power.swapaxes(1, 2)[..., starts[:, None] + np.arange(size)])[..., size // 2].swapaxes(1, 2)
        of_planes = [np.median(each[each > 0]) if each.any() else 0 for each in medians]
        sample = np.abs(to_numpy(self._steps[:, :: max(1, size_of(self._steps) // 2**13)]))
        # Without noise, a step must be a fair share of the others to matter.
        least = max(float(sample.min(initial=sample.max(), where=sample > 0)) ** 2, 1e-3 * float(power.mean()), 1e-37)
        floors = np.maximum(of_planes, least).astype(np.float32)
        return np.maximum(medians, floors[:, None, None])[:, np.arange(count) // size]

    def _segments(self, lines: Array) -> Array:
        """Return the lines with their last axis split into segments, and 0 for NaN. They may be overwritten."""
        length = lines.shape[-1]
        count = min(length // self._rules.segment_samples, self._rules.max_segments)
        if (missing := namespace(lines).isnan(lines)).any():
            lines[missing] = 0
        return lines[..., : length // count * count].reshape(*lines.shape[:-1], count, -1)


def _mean_products(first: Array, second: Array) -> np.ndarray:
    """Return the mean product in each segment."""
    with np.errstate(over="ignore", invalid="ignore"):
        return to_numpy(namespace(first).einsum("...i,...i->...", first, second)) / np.float32(first.shape[-1])


def _find_streaks(batches: Mapping[int, Array], least: float, rules: SeamDetection) -> np.ndarray | None:
    """Return any mask of streaks in some planes, which are given once for each axis, with that axis second."""
    orders = {-2: [0, 1, 2, 3], -1: [0, 2, 1, 3]}
    found = [_short_runs(lines, least, rules)[orders[axis]] for axis, lines in batches.items()]
    *places, offsets = np.concatenate(found, 1)
    if not offsets.size:
        return None
    axis, lines = next(iter(batches.items()))
    marked = np.zeros(lines.shape, bool).swapaxes(1, axis).copy()
    marked[tuple(places)] = True
    for plane in np.unique(places[0]):
        missing = np.isnan(to_numpy(lines[int(plane)]))  # its ends may have gone already, as hot pixels
        missing = missing if axis == -2 else missing.T
        labels, count = ndimage.label(marked[plane] | missing, np.ones((3, 3)))
        starts = tuple(index[(places[0] == plane) & (offsets == 1)] for index in places[1:])
        profiles = np.bincount(np.concatenate([labels[starts], labels[missing]]), minlength=count + 1)
        is_streak = (np.bincount(labels.ravel()) >= rules.min_streak_samples) & (profiles >= rules.min_streak_profiles)
        marked[plane] &= is_streak[labels]
    return marked


def _short_runs(planes: Array, least: float, rules: SeamDetection) -> np.ndarray:
    """Return the samples in short runs down a column that stand out from both sides by `least`.

    Each has its plane, row and column, and its place in its run, from 1.
    """
    xp, widest, count = namespace(planes), rules.max_streak_px, planes.shape[1]
    if count < 2 * widest + 4:
        return np.empty((4, 0), int)
    sizes = abs(planes[:, 1:] - planes[:, :-1])
    is_steep = sizes[:, 1:] > (rules.min_streak_ratio * sizes[:, :-1]).clip(least, None)
    index, length = xp.nonzero(is_steep.reshape(-1))[0], planes.shape[2]  # many times faster than in three dimensions
    plane, row, column = index // length // (count - 2), index // length % (count - 2) + 1, index % length
    # A profile is centred on the step into the run, and mirrored at the edges.
    reach = widest + 3
    rows = count - 1 - abs(count - 1 - abs(row[:, None] + beside(np.arange(-reach, reach + 2), row)))
    profiles = to_numpy(planes[plane[:, None], rows.clip(0, None), column[:, None]])
    plane, row, column = (to_numpy(index) for index in (plane, row, column))
    steps, found = np.abs(np.diff(profiles)), []
    usual = np.sort(steps)[:, reach]
    for width in range(1, widest + 1):
        into, out = reach, reach + width
        gap = np.abs(profiles[:, out + 1] - profiles[:, into])
        around = np.max([usual, gap, steps[:, into - 1], steps[:, out + 1], *steps[:, into + 1 : out].T], 0)
        height = np.minimum(steps[:, into], steps[:, out])
        is_streak = (height > np.maximum(least, rules.min_streak_ratio * around)) & (row + width < count)
        found += [
            np.stack([plane, row + offset, column, np.full_like(row, offset)])[:, is_streak]
            for offset in range(1, width + 1)
        ]
    return np.concatenate(found, 1)
