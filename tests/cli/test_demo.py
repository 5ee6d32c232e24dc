from pathlib import Path

import numpy as np
from click.testing import CliRunner
from PIL import Image

import napari_sparse_recon as sr
from napari_sparse_recon.cli import main
from napari_sparse_recon.samples.phase import defocused_cell
from tests.methods.phase.simulation import error_beside_a_tilt


def test_with_no_display_the_demo_writes_files_and_says_where(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    monkeypatch.delenv("DISPLAY", raising=False)
    Path("sparse-recon-demo").mkdir()
    lines = CliRunner().invoke(main, ["demo"], catch_exceptions=False).output.splitlines()
    tiff, picture = (Path(line.removeprefix("Wrote ")) for line in lines[1:])
    assert tiff.parent.name == "sparse-recon-demo-2"
    phase = sr.read_image(tiff)
    assert phase.scale == (0.107, 0.107)
    assert error_beside_a_tilt(phase.data, defocused_cell().truth) < 0.02
    assert np.std(phase.data - defocused_cell().truth) < 0.045
    with Image.open(picture) as opened:
        assert opened.width > 2 * 384
