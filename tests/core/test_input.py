import subprocess
import sys

import numpy as np
import pytest

from napari_sparse_recon.core.axes import check_axes, usual_axes
from napari_sparse_recon.core.checks import as_array, as_float32
from tests.toy import ToySettings


def test_importing_the_package_loads_nothing_heavy():
    check = "import sys, napari_sparse_recon; assert not {'napari', 'qtpy', 'numba', 'dask'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


def test_every_kind_of_missing_value_becomes_nan():
    values = np.ma.masked_equal([1.0, 7.0, np.inf, -np.inf, np.finfo(np.float32).max, 1e300], 7)
    np.testing.assert_array_equal(as_float32(as_array(values, "image")), [1] + [np.nan] * 5)


@pytest.mark.parametrize("value", ["text", 3, [], [[1], [1, 2]], np.zeros((0, 4)), np.ones(3, complex), None])
def test_what_is_not_an_image_is_refused_by_name(value):
    with pytest.raises(ValueError, match=r"^image must"):
        as_array(value, "image")


def test_axes():
    assert [usual_axes(ndim) for ndim in (2, 3, 4, 5, 6)] == ["YX", "ZYX", "TZYX", "TCZYX", "PTCZYX"]
    assert check_axes("tyx", (1, 2, 3)) == "TYX"
    for axes in ("YX", "YYX", "1YX"):
        with pytest.raises(ValueError, match="axes"):
            check_axes(axes, (1, 2, 3))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"zoom": 0}, "zoom should be greater than or equal to 1, not 0."),
        ({"weight": float("nan")}, "weight should be a finite number"),
        ({"zooom": 2}, "no setting called 'zooom'"),
    ],
)
def test_a_bad_setting_is_one_sentence(values, message):
    with pytest.raises(ValueError, match=message) as raised:
        ToySettings.parse(values)
    assert "\n" not in str(raised.value)
