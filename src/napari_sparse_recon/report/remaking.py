"""This module makes a report later, from results and from the records that their batches left."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..io.images import read_image
from ..io.listing import is_zarr, printable, short_name, visible_entries
from ..io.writers import names_an_image
from .entries import ReportedFile
from .page import check_report_name, write_page
from .record import ENDING, FileRecord, read_record, records_in
from .summary import steps_of


def remake_report(given: Sequence[Path], output: Path | None = None, *, overwrite: bool = False) -> Path:
    """Write the report on some results, folders of results or records of batches, and return its path."""
    if not given:
        raise ValueError("A report needs a result, a folder of results or the record of a batch.")
    if absent := [path for path in given if not path.exists()]:
        raise FileNotFoundError(f"{absent[0]} does not exist.")
    output = output or _default_output(given)
    check_report_name(output, overwrite=overwrite)
    listed: dict[Path, _ListedFile] = {}
    recorded: dict[Path, dict[Path, _ListedFile]] = {}
    for path in given:
        if _is_folder(path):
            listed |= _in_folder(path)
        elif names_an_image(path):
            folder = path.parent
            if folder not in recorded:
                recorded[folder] = _recorded(records_in(folder))
            listed[path.resolve()] = _named_result(path, recorded[folder])
        else:
            listed |= _recorded([path])
    files = [ReportedFile.read(each.record, each.folder) for each in listed.values()]
    write_page(output, _title_of(given), files)
    return output


@dataclass(frozen=True)
class _ListedFile:
    """This is the record of an input, with the folder from which it gives the way to its result."""

    record: FileRecord
    folder: Path


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def _default_output(given: Sequence[Path]) -> Path:
    first = given[0]
    if _is_folder(first):
        records = records_in(first) if len(given) == 1 else []
        return records[0].with_suffix(".html") if len(records) == 1 else first / "report.html"
    if len(given) > 1:
        return first.with_name("report.html")
    return first.with_name(f"{short_name(first)}{ENDING}.html") if names_an_image(first) else first.with_suffix(".html")


def _title_of(given: Sequence[Path]) -> str:
    first = given[0]
    records = records_in(first) if _is_folder(first) else [] if names_an_image(first) else [first]
    if len(given) == len(records) == 1:
        return read_record(records[0]).title
    return printable(Path(os.path.commonpath([path.resolve() for path in given])).name)


def _recorded(records: Sequence[Path]) -> dict[Path, _ListedFile]:
    """Return the inputs of some batches by the path of their result. Of two tries, the later counts."""
    return {
        (path.parent / record.result).resolve(): _ListedFile(record, path.parent)
        for path in records
        for record in read_record(path).files
    }


def _named_result(path: Path, recorded: dict[Path, _ListedFile]) -> _ListedFile:
    if not read_image(path).recipe:
        raise ValueError(f"{path.name} is an image that carries no recipe, so there is nothing to report on.")
    known = recorded.get(path.resolve())
    return known if known and known.record.has_result else _unrecorded(path, path.parent)


def _unrecorded(path: Path, folder: Path) -> _ListedFile:
    name = path.relative_to(folder).as_posix()
    return _ListedFile(FileRecord(name=printable(name), result=name, state="done"), folder)


def _in_folder(folder: Path) -> dict[Path, _ListedFile]:
    """Return what the batches in and below a folder recorded, and any other results there but those of first steps."""
    folders = list(_folders_from(folder))
    listed = _recorded([record for each in folders for record in records_in(each)])
    # For each result, this has its input's fingerprint and then the functions of its steps.
    made: dict[Path, tuple[str, ...]] = {}
    for path in (entry for each in folders for entry in visible_entries(each) if names_an_image(entry)):
        try:
            image = read_image(path)
            if functions := [step.function for step in steps_of(image.recipe)]:
                made[path] = (image.run.get("origin", {}).get("input") or str(path), *functions)
        except (OSError, ValueError):
            continue  # if a batch made it, its entry says so
    first_steps = {way[:count] for way in made.values() for count in range(2, len(way))}
    for path, way in made.items():
        known = listed.get(path.resolve())
        if (known.record.state == "not finished") if known else way not in first_steps:
            listed[path.resolve()] = _unrecorded(path, folder)
    if not listed:
        raise ValueError(f"The folder {folder} holds no results.")
    return listed


def _folders_from(folder: Path) -> Iterator[Path]:
    yield folder
    for entry in visible_entries(folder):
        if _is_folder(entry) and not entry.is_symlink():
            yield from _folders_from(entry)
