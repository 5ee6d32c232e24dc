"""Draw every picture in docs/images from the project's own samples.

xvfb-run -a -s "-screen 0 1600x1000x24" python -m scripts.pictures [NAME ...]
"""

import os
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtTest import QTest

from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.gui.shell import remembered
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.io.picture import Panel, shade, write_panels
from napari_sparse_recon.methods import find_method
from napari_sparse_recon.metrics.flow import vorticity
from napari_sparse_recon.samples import deconvolution, flow, phase, retina, undersampled

FOLDER = Path(__file__).parent.parent / "docs" / "images"


def solve(function, sample, **options):
    method, image = find_method(function), sample.image
    options = method.calibrate(image.calibration) | dict(sample.options) | options
    return Run(Job.create(method, image.data, options, image.axes)).execute().data


def pair(name, before, after, titles, pixel=None, *, same_contrast=True, zoom=1):
    limits = np.percentile(after, (0.1, 99.9)) if same_contrast else None
    shaded = (
        shade(image, limits is not None and tuple(limits)).repeat(zoom, 0).repeat(zoom, 1) for image in (before, after)
    )
    panels = [Panel(title, pixels, pixel and pixel / zoom) for title, pixels in zip(titles, shaded, strict=True)]
    write_panels(FOLDER / f"{name}.png", panels, overwrite=True)


def draw_phase(name):
    sample = phase.defocused_cell()
    titles = ("In focus", "Phase, from seven planes")
    pair(name, sample.image.data[3], solve("retrieve_phase", sample), titles, 0.107, same_contrast=False)


def draw_deconvolution(name):
    sample = deconvolution.nucleus()
    before, after = (
        np.vstack([v[16].repeat(2, 0), v[:, 56].repeat(5, 0)]).repeat(2, 1)
        for v in (sample.image.data, solve("deconvolve", sample))
    )
    pair(name, before, after, ("Widefield, xy over xz", "Deconvolved"), 0.05, same_contrast=False)


def draw_despeckle(name):
    sample, part = retina.speckled_retina(), np.s_[20:280, 40:424]
    pair(
        name,
        sample.image.data[part],
        solve("despeckle", sample)[part],
        ("B-scan", "Despeckled"),
        sample.image.scale[-1],
    )


def draw_superres(name):
    sample, part = retina.coarse_retina(), np.s_[20:280, 40:424]
    before, after = sample.image.data.repeat(4, 0).repeat(4, 1)[part], solve("super_resolve", sample)[part]
    pair(name, before, after, ("Coarse B-scan", "Super-resolved by 4"), sample.image.scale[-1] / 4)


def draw_vorticity(name):
    sample = flow.piv_vortices()
    before, after = (
        np.nan_to_num(vorticity(field, mask=sample.truth.any(0)))
        for field in (sample.image.data, solve("denoise_flow", sample))
    )
    pair(name, before, after, ("Vorticity of a PIV field", "After denoising"), zoom=4)


def draw_baseline(name, function, make, baseline, title):
    sample = make()
    before, after = solve(function, sample, method=baseline), solve(function, sample, method="tv")
    pair(name, np.minimum(before, 0.5), np.minimum(after, 0.5), (title, "Total variation"))


@contextmanager
def window(name):
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    yield viewer
    QTest.qWait(600)
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    picture.save(FOLDER / f"{name}.png", optimize=True)
    viewer.close()


def wait(busy):
    while busy():
        QTest.qWait(50)


def with_sample(viewer, title, sample):
    widget = open_dock(viewer, title)
    widget.open_sample(list(widget.samples)[sample])
    QTest.qWait(300)
    viewer.reset_view()
    return widget


def shoot_widget(name, title, sample=0, ndisplay=2):
    with window(name) as viewer:
        widget = with_sample(viewer, title, sample)
        widget.runner.run()
        wait(lambda: widget.live.active)
        viewer.dims.ndisplay, viewer.canvas.overlays.scale_bar.visible = ndisplay, True
        viewer.reset_view()


def shoot_channels(name):
    with window(name) as viewer:
        image = deconvolution.cytoskeleton().image
        turned = [np.rot90(image.data, turns) for turns in range(2)]
        viewer.add_image(np.stack(turned), channel_axis=0, name=["actin", "tubulin"], scale=image.scale, units="µm")
        widget = open_dock(viewer, "Deconvolution")
        widget.form.set_options({"na": image.optics.na, "wavelength": image.optics.wavelengths[0]})
        widget.runner.run()
        wait(lambda: widget.live.active)
        viewer.reset_view()
        widget.next.before_after.click()


def shoot_compare(name):
    with window(name) as viewer:
        widget, sample = with_sample(viewer, "OCT despeckling", 0), retina.speckled_retina()
        source = widget.input.layers[0]
        truth = viewer.add_image(sample.truth, name="truth", scale=source.scale, units=source.units, visible=False)
        viewer.layers.selection.active = source
        widget.next.compare.click()
        compare = open_dock(viewer, "Compare")
        compare.setup.task.ticks.tick(("grouped-elrpsd", "elrpsd", "median"))
        compare.setup.task.region.setCurrentIndex(1)
        compare.start.click()
        compare.inspector.reference.select(truth)
        wait(lambda: compare.series.active or compare.inspector.busy)
        viewer.scene.camera.zoom *= 1.7
        viewer.scene.camera.center = source.data_to_world((150, 240))


PICTURES = {
    "phase": draw_phase,
    "deconvolution": draw_deconvolution,
    "despeckle": draw_despeckle,
    "super-resolution": draw_superres,
    "vorticity": draw_vorticity,
    "mri": partial(
        draw_baseline,
        function="reconstruct_fourier",
        make=undersampled.radial_kspace,
        baseline="zero-filled",
        title="40 radial lines, zero-filled",
    ),
    "ct": partial(
        draw_baseline,
        function="reconstruct_sinogram",
        make=undersampled.noisy_sinogram,
        baseline="back-projection",
        title="120 views, back-projected",
    ),
    "window": partial(shoot_widget, title="Phase retrieval"),
    "flow": partial(shoot_widget, title="Flow", sample=1, ndisplay=3),
    "segment": partial(shoot_widget, title="Segment"),
    "channels": shoot_channels,
    "compare": shoot_compare,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ[remembered.VARIABLE]:
        for chosen in sys.argv[1:] or PICTURES:
            PICTURES[chosen](chosen)
