"""This module defines ``sparse-recon learn-dictionary``."""

import math
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress

from ..io.atomic import atomic_path
from ..io.images import read_image
from ..methods.oct.scan import sample_scans
from ..methods.oct.settings import DepthAxis
from ..methods.superres.dictionary import (
    LARGEST_SIDE,
    LEARNING,
    MOST_ATOMS,
    SMALLEST_SIDE,
    dictionary_bytes,
    learn_atoms,
)
from ..samples.retina import training_scans
from .batch import telling_errors


@click.command("learn-dictionary", context_settings={"show_default": True})
@click.argument("files", nargs=-1, type=click.Path(path_type=Path, readable=False))
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="The .npz file to write.")
@click.option("--atoms", default=600, type=click.IntRange(1, MOST_ATOMS), help="How many atoms to learn.")
@click.option("--side", default=16, type=click.IntRange(SMALLEST_SIDE, LARGEST_SIDE), help="Of an atom, in pixels.")
@click.option("--steps", default=LEARNING.steps, type=click.IntRange(1), help="Steps of the fit.")
@click.option("--seed", default=0, type=click.IntRange(0), help="Chooses the patches and the directions.")
@click.option("--depth-axis", default="Y", type=click.Choice(["Y", "X", "Z"]), help="Along which the beam travels.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def learn_dictionary(
    files: tuple[Path, ...],
    output: Path,
    atoms: int,
    side: int,
    steps: int,
    seed: int,
    depth_axis: DepthAxis,
    overwrite: bool,
) -> None:
    """Learn a super-resolution dictionary from FILES of averaged or despeckled B-scans at the result's pixel size.

    With no FILES it learns from simulated retinas, which with the defaults makes the built-in dictionary.
    """
    console = Console(stderr=True)
    with telling_errors():
        if output.suffix.lower() != ".npz":
            raise ValueError(f"The output must be a .npz file, not {output}.")
        with atomic_path(output, overwrite=overwrite) as partial:
            partial.touch()  # so that a folder which cannot be written is found before the work
            scans = [] if files else training_scans(seed)
            for image in map(read_image, files):
                scans += sample_scans(image.data, image.axes, depth_axis, math.ceil(LEARNING.max_scans / len(files)))
            with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
                task = bar.add_task("Learning", total=1)
                learned = learn_atoms(
                    scans,
                    count=atoms,
                    side=side,
                    steps=steps,
                    seed=seed,
                    progress=lambda share: bar.update(task, completed=share),
                )
            partial.write_bytes(dictionary_bytes(learned))
    click.echo(f"Wrote {atoms} atoms of {side}×{side} pixels to {click.format_filename(output)}.")
