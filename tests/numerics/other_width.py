"""A pytest plugin that has the kernels use the vector width that this processor would not get."""

from unittest import mock

from numba.core import codegen

is_wide = "+avx512f" in codegen.get_host_cpu_features().split(",")
with mock.patch.object(codegen, "get_host_cpu_features", return_value="" if is_wide else "+avx512f"):
    from napari_sparse_recon.numerics import vectors
assert (8 if is_wide else 16) == vectors.LANES
