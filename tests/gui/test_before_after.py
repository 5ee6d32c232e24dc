"""Before / after, where the input is not simply the picture under the result."""

import dask.array as da
import numpy as np
import pytest
from skimage import transform

from napari_sparse_recon.gui.deconvolution.widget import DeconvolutionWidget
from napari_sparse_recon.gui.flow.widget import FlowWidget
from napari_sparse_recon.gui.layers.before_after import Curtain, before_after_in
from napari_sparse_recon.gui.undersampled.widget import UndersampledWidget
from napari_sparse_recon.metrics.reference import snr
from napari_sparse_recon.samples.undersampled import phantom
from tests.gui.driving import PATIENCE_MS, ToyWidget, press, run_to_end
from tests.methods.undersampled.test_mri import centred, chest, seen_by_coils


def before_of(qtbot, viewer, widget):
    """The values on the left, which leave with the view."""
    run_to_end(qtbot, widget)
    layers = list(viewer.layers)
    press(qtbot, widget.next.before_after)
    qtbot.waitUntil(lambda: not before_after_in(viewer).making.busy, timeout=PATIENCE_MS)
    before = viewer.layers["before"]
    assert [layer.name for layer in viewer.layers if layer.visible] == ["before", "before  |  after", "curtain edge"]
    press(qtbot, widget.next.before_after)
    assert list(viewer.layers) == layers
    return before.data


def test_coils_stand_beside_their_plain_transform(qtbot, viewer, dock, tmp_path):
    widget, kspace = dock(UndersampledWidget).mri, centred(seen_by_coils(chest()))
    kspace[:, np.random.default_rng(0).random(kspace.shape[1:]) < 0.1] = 0
    np.save(tmp_path / "coils.npy", kspace)
    widget.open_file(tmp_path / "coils.npy")
    widget.form.set_options({"shift": "both"})
    plain = np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), (1, 2))
    assert snr(np.linalg.norm(plain, axis=0), before_of(qtbot, viewer, widget)) > 60


def test_a_slice_stands_beside_its_back_projection(qtbot, viewer, dock):
    angles = np.arange(0, 180, 6.0)
    sinogram = transform.radon(phantom(48), angles)
    viewer.add_image(sinogram)
    widget = dock(UndersampledWidget).ct
    widget.reveal()
    before, classic = before_of(qtbot, viewer, widget), transform.iradon(sinogram, angles)
    assert snr(classic, before) > snr(classic, widget.live.result.data) + 6


def test_a_flow_from_another_reader_stands_beside_its_speed(qtbot, viewer, dock):
    field = np.random.default_rng(0).normal(1, 0.1, (2, 20, 30))
    viewer.add_image(field, rgb=False)
    np.testing.assert_allclose(before_of(qtbot, viewer, dock(FlowWidget)), np.hypot(*field), rtol=1e-5)


def test_a_cine_stands_beside_its_velocities_and_not_its_integers(qtbot, viewer, dock, tmp_path):
    y, x = np.mgrid[-16:16, -16:16]
    velocity = np.sin(np.linspace(0, 3, 8))[:, None, None] * 100 * np.clip(1 - (x**2 + y**2) / 64, 0, None)
    phase = np.where(x**2 + y**2 < 200, np.rint(2048 + velocity / 150 * 2048), 0).astype(np.uint16)
    np.savez(tmp_path / "cine.npz", phase=phase, magnitude=(10 + 90 * (x**2 + y**2 < 64)) * np.ones((8, 1, 1)))
    widget = dock(FlowWidget)
    widget.open_file(tmp_path / "cine.npz")
    widget.form.set_options({"venc": 150, "phase_range": [0, 4096]})
    assert before_of(qtbot, viewer, widget)[:, 16, 16] == pytest.approx(velocity[:, 16, 16], abs=0.1)


def test_the_curtain_covers_where_it_has_no_values(viewer):
    viewer.add_image(np.ones((20, 20)), contrast_limits=(0, 1))
    holes = viewer.add_image(np.full((20, 20), np.nan, np.float32), contrast_limits=(0, 1), visible=False)
    Curtain(viewer, [holes], "curtain")
    picture = viewer.screenshot(flash=False)
    row, middle = picture[len(picture) // 2, :, 0], picture.shape[1] // 2
    assert (row[middle - 40], row[middle + 40]) == (255, 0)


def test_a_result_that_is_off_screen_is_brought_into_view(qtbot, viewer, dock):
    viewer.add_image(np.zeros((40, 40)), translate=(100, 0))
    viewer.add_image(np.ones((40, 40), np.float32))
    widget = dock(ToyWidget)
    run_to_end(qtbot, widget)
    viewer.fit_to_view(layers=viewer.layers[:1])
    press(qtbot, widget.next.before_after)
    assert viewer.scene.camera.center[-2:] == pytest.approx((19.5, 19.5))


def test_the_thumbnail_of_a_colour_result_is_like_its_input(qtbot, viewer, dock):
    colours = np.random.default_rng(0).poisson((200, 100, 20), (64, 64, 3)).clip(0, 255).astype(np.uint8)
    source, widget = viewer.add_image(colours), dock(DeconvolutionWidget)
    widget.form.set_options({"psf_from": "gaussian", "fwhm": 2, "method": "tikhonov"})
    result = run_to_end(qtbot, widget)
    assert result.thumbnail.mean((0, 1)) == pytest.approx(source.thumbnail.mean((0, 1)), abs=5)


def test_it_reads_only_the_frame_on_screen_of_a_lazy_series(qtbot, viewer, dock):
    read = set()

    def frame(block, block_id):
        read.add(block_id[0])
        return block

    series = da.from_array(np.random.default_rng(0).random((6, 32, 32), np.float32), chunks=(1, 32, 32))
    viewer.add_image(series.map_blocks(frame, meta=series._meta), axis_labels="tyx", contrast_limits=(0, 1))
    widget = dock(ToyWidget)
    run_to_end(qtbot, widget)
    read.clear()
    press(qtbot, widget.next.before_after)
    assert before_after_in(viewer)
    assert read <= {viewer.dims.current_step[0]}
