import numpy as np
import pytest
from skimage import transform

from napari_sparse_recon.gui.undersampled.widget import UndersampledWidget
from napari_sparse_recon.metrics.reference import snr
from napari_sparse_recon.samples.undersampled import phantom
from tests.gui.driving import press, run_to_end


def test_the_kspace_sample_and_a_complex_file_give_magnitude_and_phase(qtbot, dock, tmp_path):
    widget = dock(UndersampledWidget).mri
    press(qtbot, widget.sample_buttons["radial k-space"])
    assert snr(phantom(), run_to_end(qtbot, widget).data) > 18
    assert widget.live.display.shown.name == "magnitude · k-space"
    np.save(tmp_path / "scan.npy", np.fft.fft2(1j * phantom(48), norm="ortho"))
    widget.open_file(tmp_path / "scan.npy")
    assert snr(phantom(48), run_to_end(qtbot, widget).data) > 20
    assert abs(widget.live.display.layers["phase"].data[24, 24] - np.pi / 2) < 0.05


def test_a_stack_of_sinograms_previews_one_slice_and_runs_all(qtbot, viewer, dock):
    sinogram = transform.radon(phantom(48), np.arange(0, 180, 5.0))
    viewer.add_image(np.stack([sinogram] * 3), rgb=False)
    both = dock(UndersampledWidget)
    both.ct.reveal()
    assert run_to_end(qtbot, both.ct, "preview").data.shape == (1, 48, 48)
    slices = run_to_end(qtbot, both.ct).data
    assert slices.shape == (3, 48, 48)
    assert snr(phantom(48), slices[2]) > 12
    assert viewer.scene.camera.center[-1] == pytest.approx(23.5)
