import numpy as np
import pytest

from napari_sparse_recon.numerics.arrays import blocks_of, pointwise
from napari_sparse_recon.numerics.parallel import working


@pytest.mark.parametrize("shape", [(300_001,), (3, 100_003), (700, 501), (5, 260, 270), (90, 40, 80)], ids=str)
def test_a_formula_in_blocks_is_the_formula_on_the_whole(shape):
    rng = np.random.default_rng(0)
    wide, line = rng.random((*shape[:-1], 2 * shape[-1]), np.float32), rng.random(shape[-1], np.float32)
    view, covered = wide[..., ::2], np.zeros(shape, int)
    for block in blocks_of(shape):
        covered[block] += 1
    assert (covered == 1).all()

    def formula(a, b, c):
        return a * b + c

    expected = formula(view, line, 0.3)
    with working(3, lambda: None):
        np.testing.assert_array_equal(pointwise(formula)(view, line, 0.3), expected, strict=True)
        assert pointwise(formula)(view, line, 0.3, out=view) is view
    np.testing.assert_array_equal(view, expected)
