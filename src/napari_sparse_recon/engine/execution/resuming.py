"""Checking that finished pieces are still as they were written, before they are resumed from or published."""

import numpy as np

from ...numerics.parallel import checkpoint
from ..planning.grid import in_groups
from ..storage.chunks import Chunks
from ..storage.disk_store import DiskStore
from .ledger import Ledger
from .routes.here import Here
from .work import Work

_PIECES_PER_TASK = 64
_UNRECORDED = -1


def resume(work: Work, store: DiskStore, ledger: Ledger, route: Here) -> None:
    """Enter the sound pieces in the ledger. The others stay waiting."""
    recorded = _sound_checksums(work, store, route)
    for index, checksum, outcome in store.journal.entries():
        if recorded[index] == checksum and not ledger.is_finished(index):
            ledger.finish(index, outcome)


def check_complete(work: Work, store: DiskStore, route: Here) -> None:
    """Refuse to publish a result that has lost pieces since they were written."""
    if lost := int(np.sum(_sound_checksums(work, store, route) == _UNRECORDED)):
        raise OSError(
            f"{store.output} was not written, because {lost} of its {len(work.grid)} pieces were moved, deleted or "
            "damaged during the run: run it again to solve those."
        )


def _sound_checksums(work: Work, store: DiskStore, route: Here) -> np.ndarray:
    """Return the journal's checksum of each piece whose files still have it."""
    recorded = np.full(len(work.grid), _UNRECORDED)
    for index, checksum, _ in store.journal.entries():
        recorded[index] = checksum  # of a piece that was solved twice, the later line counts
    expected = [(index, int(recorded[index])) for index in np.flatnonzero(recorded != _UNRECORDED).tolist()]
    for damaged in route.each(find_damaged, (work, store.chunks), in_groups(expected, _PIECES_PER_TASK)):
        recorded[damaged] = _UNRECORDED
    return recorded


def find_damaged(subject: tuple[Work, Chunks], expected: list[tuple[int, int]]) -> list[int]:
    """Their files are removed, so that a viewer does not try to decode them."""
    (work, chunks), damaged = subject, []
    for index, checksum in expected:
        checkpoint()
        placements = work.placements(work.grid[index])
        if chunks.checksum(placements) != checksum:
            chunks.discard(placements)
            damaged.append(index)
    return damaged
