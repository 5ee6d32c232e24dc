"""``sparse-recon info``."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import click

from ..io.images import read_image
from ..io.stored import StoredImage


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path, readable=False))
def info(files: tuple[Path, ...]) -> None:
    """Show the axes, voxel size and optics that FILES record."""
    failed = False
    for path in files:
        try:
            click.echo("\n  ".join([click.format_filename(path), *_describe(read_image(path))]))
        except (ValueError, OSError) as error:
            failed = True
            click.echo(click.format_filename(str(error)), err=True)
    if failed:
        raise SystemExit(1)


def _describe(image: StoredImage) -> Iterator[str]:
    yield f"axes: {image.axes}" + " (a guess)" * (not image.axes_recorded and image.axes != "YX")
    yield f"shape: {' × '.join(map(str, image.data.shape))}, {image.data.dtype}"
    steps = zip(image.axes, image.scale, image.units, strict=True)
    yield "steps: " + (", ".join(f"{axis} {step:.6g} {unit}" for axis, step, unit in steps if unit) or "not recorded")
    for name, value in asdict(image.optics).items():
        if value not in (None, ()):
            text = f"{', '.join(map(str, value))} µm" if isinstance(value, tuple) else value
            yield f"{name.replace('_', ' ')}: {text}"
    if image.recipe:
        yield f"made by: {image.recipe.get('function')}"
    if image.extras:
        yield f"extras: {', '.join(image.extras)}"
    yield from (f"note: {note}" for note in image.notes)
