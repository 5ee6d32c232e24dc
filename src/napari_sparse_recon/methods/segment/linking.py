"""This module links the cells of each frame to those of the next, and finds their divisions.

After the drift of the stage is taken out, each possible link and division has a gain that falls with the distance and
with the change in size. An integer program picks those that gain most together, with each cell in at most one, as in
Padfield, Rittscher and Roysam (2011). A cell that is lost stays a candidate for a few frames.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import optimize, sparse, spatial

from ...numerics.parallel import checkpoint
from .geometry import LabelMoments, compact_labels, touches_border


@dataclass(frozen=True)
class CellLinking:
    """This weighs links and divisions. All values are empirical, and a link of a cell that has not changed gains 1."""

    max_step_widths: float = 1.5
    """Unless the user says otherwise, a cell moves at most this many of its widths from one frame to the next."""
    neighbours: int = 5
    """A cell can be linked to so many of the nearest."""
    size_weight: float = 1.0
    """It multiplies the squared logarithm of the change in size."""
    cut_size_weight: float = 0.1
    """It takes that place if the border cuts the cell, whose size then says little."""
    division_gain: float = 1.5
    """A perfect division gains this much. From 2, it would beat the links of two cells that lie side by side."""
    asymmetry_weight: float = 0.5
    """It multiplies the squared logarithm of the ratio of two sisters' sizes, so that a speck is no daughter."""
    separation_weight: float = 0.25
    """It multiplies the distance between two sisters, in largest steps."""
    max_gap_frames: int = 2
    """A cell may be missing for this many frames. More joins more cells that leave to others that come."""
    gap_cost: float = 0.1
    """It is taken off a link for each frame that is skipped."""
    min_daughter_frames: int = 3
    """A sister that is seen in fewer frames was a piece of the other, unless she left the field."""
    drift_neighbours: int = 12
    """The shifts from a cell to so many of the nearest vote on the drift. More find a longer jump of the stage."""
    drift_tolerance_widths: float = 0.5
    """Shifts that differ by less vote alike."""
    min_drift_vote_ratio: float = 1.5
    min_drift_lead: int = 2
    """A jump needs that many times the votes of standing still, and this many more."""
    max_drift_voters: int = 200
    """So many cells vote at most."""
    min_linked_share: float = 0.8
    """If fewer cells have a forerunner, there is a warning."""


LINKING = CellLinking()


@dataclass(frozen=True, eq=False)
class FrameCells:
    """This lists the cells of one frame. Lengths are in the unit of the spacing."""

    labels: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    cut: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, steps: Sequence[float]) -> "FrameCells":
        """List the cells in the order of their centres, so that no result depends on how they were numbered."""
        names, labels = compact_labels(labels)
        shapes = LabelMoments.of(labels, len(names) - 1)
        cells = cls(names, shapes.centre * steps, shapes.size * np.prod(steps), touches_border(labels, len(names) - 1))
        cells = cells[shapes.size > 0]
        return cells[np.lexsort(cells.centres.T[::-1])]

    def __getitem__(self, kept: np.ndarray) -> "FrameCells":
        return FrameCells(*(getattr(self, field.name)[kept] for field in fields(self)))

    def __len__(self) -> int:
        return len(self.labels)

    def __add__(self, other: "FrameCells") -> "FrameCells":
        return FrameCells(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def moved(self, shift: np.ndarray) -> "FrameCells":
        return replace(self, centres=self.centres + shift)

    @property
    def widths(self) -> np.ndarray:
        """Return the diameter of a disc or a ball of each size, or the median of those if that is more."""
        ndim = self.centres.shape[1]
        widths = (2 * ndim * self.sizes / np.pi) ** (1 / ndim)
        return np.maximum(widths, np.median(widths)) if len(self) else widths


@dataclass(frozen=True, eq=False)
class CellEvents:
    """This lists links or divisions from one frame to the next, by the indices of their cells."""

    before: np.ndarray
    after: np.ndarray
    """It has one column for links, and two for divisions."""
    gains: np.ndarray

    def __getitem__(self, kept: np.ndarray) -> "CellEvents":
        return CellEvents(self.before[kept], self.after[kept], self.gains[kept])


def candidates(before: FrameCells, after: FrameCells, max_step: float | None) -> tuple[CellEvents, CellEvents]:
    """Return the possible links and the possible divisions."""
    count = min(LINKING.neighbours, len(after))
    near = np.zeros((len(before), 0), int)
    if count:
        near = spatial.KDTree(after.centres).query(before.centres, list(range(1, count + 1)))[1]
    usual_reach = LINKING.max_step_widths * before.widths
    reach = np.full(len(before), max_step) if max_step else usual_reach

    def events(members: int, best_gain: float) -> CellEvents:
        columns = np.array(list(itertools.combinations(range(count), members)), int).reshape(-1, members)
        first, then = np.arange(len(before)).repeat(len(columns)), near[:, columns].reshape(-1, members)
        sizes, centres = after.sizes[then], after.centres[then]
        # A daughter that the border cuts may be as large as her sister.
        sizes = np.where(after.cut[then], np.maximum(sizes, np.where(after.cut[then], 0, sizes)[:, ::-1]), sizes)
        middle = (centres * sizes[..., None]).sum(1) / sizes.sum(1, keepdims=True)
        step = np.linalg.norm(middle - before.centres[first], axis=1) / reach[first]
        is_cut = before.cut[first] | after.cut[then].any(1)
        size_weight = np.where(is_cut & (members == 1), LINKING.cut_size_weight, LINKING.size_weight)
        gains = best_gain - step - size_weight * np.log(sizes.sum(1) / before.sizes[first]) ** 2
        # These two are zero for a link.
        separation = np.linalg.norm(centres[:, 0] - centres[:, -1], axis=1)
        gains -= LINKING.separation_weight * separation / np.maximum(reach, usual_reach)[first]
        gains -= LINKING.asymmetry_weight * np.log(sizes[:, 0] / sizes[:, -1]) ** 2
        return CellEvents(first, then, gains)

    return events(1, 1.0), events(2, LINKING.division_gain)


def best_events(kinds: Sequence[CellEvents]) -> list[CellEvents]:
    """Return those of each kind that gain most together, with no cell in two."""
    kinds = [kind[kind.gains > 0] for kind in kinds]
    gains = np.concatenate([kind.gains for kind in kinds])
    if not gains.size:
        return kinds
    # A cell of the first frame has an even row, and one of the second an odd row.
    uses = [np.column_stack([2 * kind.before, 2 * kind.after + 1]) for kind in kinds]
    events = np.arange(gains.size).repeat(np.concatenate([np.full(len(each), each.shape[1]) for each in uses]))
    matrix = sparse.csc_array((np.ones(len(events)), (np.concatenate([each.ravel() for each in uses]), events)))
    # The linear relaxation takes a fraction of the time. Nearly all its events come out whole, and those are kept.
    chosen = optimize.milp(-gains, bounds=(0, 1), constraints=(matrix, 0, 1)).x > 0.999
    if (free := np.flatnonzero(matrix.T @ (matrix @ chosen) == 0)).size:
        chosen[free] = (
            optimize.milp(-gains[free], integrality=1, bounds=(0, 1), constraints=(matrix[:, free], 0, 1)).x > 0.5
        )
    ends = np.cumsum([len(kind.gains) for kind in kinds])
    return [kind[kept] for kind, kept in zip(kinds, np.split(chosen, ends[:-1]), strict=True)]


def drift_between(before: FrameCells, after: FrameCells) -> np.ndarray:
    """Return the shift that most cells share."""
    still = np.zeros(after.centres.shape[1])
    if min(len(before), len(after)) <= LINKING.min_drift_lead:
        return still
    voters = before.centres[:: 1 + len(before) // LINKING.max_drift_voters]
    near = spatial.KDTree(after.centres).query(voters, min(LINKING.drift_neighbours, len(after)))[1]
    shifts = (after.centres[near] - voters[:, None]).reshape(-1, len(still))
    tolerance, ballot = LINKING.drift_tolerance_widths * before.widths.min(), spatial.KDTree(shifts)
    votes = ballot.query_ball_point(np.vstack([still, shifts]), tolerance, return_length=True)
    is_jump = votes.max() >= LINKING.min_drift_vote_ratio * votes[0] + LINKING.min_drift_lead
    agreeing = ballot.query_ball_point(shifts[votes.argmax() - 1] if is_jump else still, tolerance)
    return np.median(shifts[agreeing], axis=0) if len(agreeing) > LINKING.min_drift_lead else still


@dataclass(frozen=True, eq=False)
class LinkedSeries:
    """This holds the outcome of linking."""

    names: list[np.ndarray]
    """For each frame, it has the new label of each of its cells."""
    linked_share: float
    """So many of the cells after the first frame have a forerunner, not counting those that the border cuts."""


def link(frames: Sequence[FrameCells], max_step: float | None) -> LinkedSeries:
    """Number the cells so that each keeps its label. Those of the first frame keep the ones that they have."""
    names, families = [frames[0].labels.astype(np.int64)], []
    known, missed, highest = frames[0], np.zeros(len(frames[0]), int), int(frames[0].labels.max(initial=0))
    found = wanted = 0
    for cells in frames[1:]:
        checkpoint()
        known = known.moved(drift_between(known, cells))
        links, divisions = candidates(known, cells, max_step)
        links = replace(links, gains=links.gains - LINKING.gap_cost * missed[links.before])
        links, divisions = best_events([links, divisions[missed[divisions.before] == 0]])

        labels, sizes, heirs = np.zeros(len(cells), np.int64), cells.sizes.copy(), links.after[:, 0]
        labels[heirs] = known.labels[links.before]
        # A size is remembered, so that one frame in which two cells were outlined as one does not make a mother.
        sizes[heirs] = np.where(
            known.cut[links.before], sizes[heirs], np.sqrt(sizes[heirs] * known.sizes[links.before])
        )
        is_new = labels == 0
        labels[is_new], highest = highest + 1 + np.arange(is_new.sum()), highest + int(is_new.sum())
        names.append(labels)
        families += np.column_stack([known.labels[divisions.before], labels[divisions.after]]).tolist()
        found += int(np.sum(~cells.cut[np.append(heirs, divisions.after)]))
        wanted += int(np.sum(~cells.cut))

        is_lost = missed < LINKING.max_gap_frames
        is_lost[links.before] = is_lost[divisions.before] = False
        known = replace(cells, labels=labels, sizes=sizes) + known[is_lost]
        missed = np.append(np.zeros(len(cells), int), missed[is_lost] + 1)
    return LinkedSeries(_without_false_divisions(frames, names, families, highest), found / wanted if wanted else 1.0)


def _without_false_divisions(
    frames: Sequence[FrameCells], names: list[np.ndarray], families: list[list[int]], highest: int
) -> list[np.ndarray]:
    """Return the labels after each daughter whose sister soon vanishes has been given her mother's."""
    lives, is_sound = np.bincount(np.concatenate(names), minlength=highest + 1), np.zeros(highest + 1, bool)
    for cells, labels in zip(frames, names, strict=True):
        is_sound[labels] = cells.cut  # in the last frame in which it is seen
    is_sound[names[-1]] = True
    is_sound |= lives >= LINKING.min_daughter_frames
    renamed = np.arange(highest + 1)
    for mother, *daughters in families:
        if not is_sound[daughters].all():
            renamed[max(daughters, key=lambda label: (is_sound[label], lives[label]))] = renamed[mother]
    closed_up = np.unique(renamed, return_inverse=True)[1]
    return [closed_up[labels] for labels in names]
