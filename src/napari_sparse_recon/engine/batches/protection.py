"""No path that a run reads may be written by it."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ...io.listing import is_zarr, visible_entries


class ProtectedPaths:
    """Files and Zarr folders that are read. A check takes the same time however many they are."""

    def __init__(self, paths: Iterable[Path]) -> None:
        # Keyed without case, which some file systems ignore.
        self._read: dict[str, set[Path]] = defaultdict(set)
        self._enclosing: dict[str, set[Path]] = defaultdict(set)
        for path in (file.resolve() for given in paths for file in _files_of(given)):
            self._read[_key(path)].add(path)
            for folder in path.parents:
                self._enclosing[_key(folder)].add(folder)

    def check_apart(self, output: Path) -> None:
        """Refuse an output that is one of them, lies in one, or holds one."""
        target = output.resolve()
        pairs = [(place, read) for place in (target, *target.parents) for read in self._read.get(_key(place), ())]
        pairs += [(target, folder) for folder in self._enclosing.get(_key(target), ())]
        if any(one.exists() and other.exists() and one.samefile(other) for one, other in pairs):
            raise ValueError(f"The output {output} would overwrite the input: choose another name.")


def _files_of(path: Path) -> list[Path]:
    """Of a folder of planes only those are read, so a result may go beside them."""
    is_stack = path.is_dir() and not is_zarr(path)
    return [entry for entry in visible_entries(path) if entry.is_file()] if is_stack else [path]


def _key(path: Path) -> str:
    return str(path).casefold()
