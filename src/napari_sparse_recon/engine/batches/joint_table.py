"""One table for all the files of a batch, made from the tables beside their results."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...io.table import read_cells, write_cells
from ...numerics.parallel import checkpoint
from .names import printable, table_beside
from .report import Report


def write_joint_table(path: Path, reports: Sequence[Report], *, overwrite: bool) -> Path | None:
    """Write the rows of every result, each between its input's name and its warnings. Returns where they went.

    A table that holds anything which the new one lacks is kept, and the new one is numbered, unless `overwrite`.
    """
    if not (tabled := [report for report in reports if table_beside(report.item.output).is_file()]):
        return None
    own = (name for report in tabled for name in read_cells(table_beside(report.item.output))[0])
    has_series = any(report.item.series is not None for report in tabled)
    columns = ["file", *["series"] * has_series, *dict.fromkeys(own), "warnings"]
    numbered = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2))
    for target in itertools.chain([path], numbered):
        if overwrite or not target.exists() or _is_covered(target, _rows(tabled)):
            break
    write_cells(target, columns, _rows(tabled))
    return target


def _rows(reports: Sequence[Report]) -> Iterator[dict[str, str]]:
    names = [report.item.source.name for report in reports]
    is_ambiguous = len(set(names)) < len({report.item.source for report in reports})
    for report, name in zip(reports, names, strict=True):
        checkpoint()
        about = {
            "file": printable(str(report.item.source) if is_ambiguous else name),
            "series": "" if report.item.series is None else str(report.item.series),
            "warnings": " ".join(report.warnings),
        }
        yield from (row | about for row in read_cells(table_beside(report.item.output))[1])


def _is_covered(path: Path, rows: Iterator[dict[str, str]]) -> bool:
    def digest(row: dict[str, str]) -> int:
        return hash(frozenset((name, cell) for name, cell in row.items() if cell))

    try:
        columns, old = read_cells(path)
    except (OSError, ValueError):
        return False
    return columns[:1] == ["file"] and set(map(digest, old)) <= set(map(digest, rows))
