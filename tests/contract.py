"""What every method promises. A method's tests subclass `MethodContract` and fill in its first four members."""

import doctest
import inspect
import json
import pickle
from typing import ClassVar, get_args

import dask.array
import numpy as np
import pytest

from napari_sparse_recon.engine.job import Job
from napari_sparse_recon.engine.recipe import parse_recipe
from napari_sparse_recon.engine.run import Run
from napari_sparse_recon.methods import find_method


def difference(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


class MethodContract:
    function: ClassVar
    """The public function, as a staticmethod."""
    axes: ClassVar[str]
    """Of the example."""
    scale_power: ClassVar[int] = 1
    """The power of the input's intensity scale in the output."""

    def example(self):
        """A small, odd-sized float32 input, and the options that it needs."""
        raise NotImplementedError

    def pytest_generate_tests(self, metafunc):
        if "algorithm" in metafunc.fixturenames:
            model = find_method(self.function.__name__).settings
            metafunc.parametrize("algorithm", get_args(model.model_fields["method"].annotation))

    @property
    def method(self):
        return find_method(self.function.__name__)

    def solve(self, data=None, **options):
        example, needed = self.example()
        return self.function(example if data is None else data, **{"axes": self.axes, **needed, **options})

    def test_signature_matches_the_settings(self):
        _, *options = inspect.signature(self.function).parameters.values()
        fields, arrays = self.method.settings.model_fields, [spec.name for spec in self.method.array_inputs]
        assert {option.name for option in options} == {*fields, *arrays, "axes", "callback"}
        for option in options:
            assert option.name in self.function.__doc__
            if option.name in fields:
                field = fields[option.name]
                assert field.description
                assert option.default == (option.empty if field.is_required() else field.default)

    def test_docstring_example_runs(self):
        (example,) = doctest.DocTestFinder().find(self.function)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted
        assert not failed

    def test_recipe_repeats_the_result_and_the_input_is_untouched(self, algorithm):
        data = self.example()[0].copy()
        data.flags.writeable = False
        result = self.solve(data, method=algorithm)
        assert result.data.dtype == np.float32 or result.data.dtype.kind in "iu"
        assert np.isfinite(result.data).all()
        assert len(result.history) == result.iterations
        recipe = parse_recipe(json.loads(json.dumps(result.recipe, allow_nan=False)))
        run = Run(Job.create(recipe.method, data, recipe.options, recipe.axes))
        run.plans = pickle.loads(pickle.dumps(dict(enumerate(run.prepare()))))
        np.testing.assert_array_equal(run.execute().data, result.data)

    def test_intensity_scale_does_not_matter(self, algorithm):
        data, expected = self.example()[0], self.solve(method=algorithm).data
        for scale in (2.0**-14, 2.0**12):
            scaled = self.solve(data * np.float32(scale), method=algorithm).data
            assert difference(scaled / scale**self.scale_power, expected) < 0.01

    def test_missing_pixels_do_not_spread(self, algorithm):
        data, expected = self.example()[0].copy(), self.solve(method=algorithm).data
        data[..., 5, 7], data[..., 9, 3] = np.nan, np.inf
        result = self.solve(data, method=algorithm).data
        far = np.s_[..., expected.shape[-2] // 2 :, :]
        assert np.isfinite(result).all()
        assert difference(result[far], expected[far]) < 0.05

    def test_zeros_give_zeros(self, algorithm):
        assert not self.solve(np.zeros_like(self.example()[0]), method=algorithm).data.any()

    def test_frames_of_a_lazy_series_match_a_single_frame(self):
        data = self.example()[0]
        series = self.solve(dask.array.stack([data, data]), axes="T" + self.axes)
        assert series.axes[0] == "T"
        for frame in series.data:
            assert difference(frame, self.solve().data) < 0.01

    def test_zero_tolerance_runs_every_iteration_of_an_iterative_algorithm(self, algorithm):
        seen = []
        result = self.solve(method=algorithm, max_iter=3, tol=0, callback=seen.append)
        direct = self.solve(method=algorithm).iterations == 1
        assert result.iterations == 3 or (direct and result.iterations == 1)
        assert seen[-1].iteration == result.iterations
        np.testing.assert_array_equal(seen[-1].data, result.data)

    def test_an_unknown_algorithm_is_refused_by_name(self):
        with pytest.raises(ValueError, match="method"):
            self.solve(method="no-such")
