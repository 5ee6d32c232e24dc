"""This module defines ``sparse-recon demo``: the phase sample, in napari if a window can open and otherwise into
files.
"""

import itertools
import subprocess
import sys
from pathlib import Path

import click

# Qt aborts the process when it cannot open a display, so the attempt is made in another one.
_WINDOW_PROBE = """
from qtpy import QtGui, QtWidgets
app = QtWidgets.QApplication([])
raise SystemExit(app.platformName() in ("offscreen", "minimal") or not QtGui.QOpenGLContext().create())
"""


@click.command()
@click.option("--no-window", is_flag=True, help="Write files even if a window could open.")
def demo(no_window: bool) -> None:
    """Retrieve the phase of a sample cell, live in napari.

    With no display or no Qt, write a TIFF and a before/after PNG into a new folder here instead.
    """
    if not no_window and _window_can_open():
        from ..gui.demo import show_demo

        show_demo()
        return
    click.echo("Retrieving the phase of a sample cell" + ("." if no_window else "; no window can open here."))
    try:
        for path in _write_demo(_new_folder()):
            click.echo(f"Wrote {path.resolve()}")
    except OSError as error:
        raise click.ClickException(f"The demo cannot write here: {error}") from None


def _window_can_open() -> bool:
    return subprocess.run([sys.executable, "-c", _WINDOW_PROBE], capture_output=True, check=False).returncode == 0


def _new_folder() -> Path:
    names = (Path("sparse-recon-demo" + f"-{number}" * (number > 1)) for number in itertools.count(1))
    folder = next(name for name in names if not name.exists())
    folder.mkdir()
    return folder


def _write_demo(folder: Path) -> list[Path]:
    from ..engine.execution.run import Run
    from ..engine.planning.job import Job
    from ..io.picture import Panel, shade, write_panels
    from ..io.stored import stored_image
    from ..io.writers import write_image
    from ..methods.phase.method import PhaseRetrieval
    from ..samples.phase import defocused_cell

    image, method = defocused_cell().image, PhaseRetrieval()
    result = Run(Job.create(method, image.data, method.calibrate(image.calibration), image.axes)).execute()
    tiff, picture, pixel = folder / "phase.ome.tif", folder / "before-after.png", image.scale[-1]
    write_image(tiff, stored_image(result.data, "YX", {"Y": pixel, "X": pixel}, recipe=result.recipe))
    in_focus = image.data[len(image.data) // 2]
    write_panels(
        picture, [Panel("In focus", shade(in_focus), pixel), Panel("Retrieved phase", shade(result.data), pixel)]
    )
    return [tiff, picture]
