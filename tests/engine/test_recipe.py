import json
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import napari_sparse_recon as sr
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.engine.recipes.recipe import parse_recipe, read_recipe, recipe_of, write_recipe
from napari_sparse_recon.methods import find_method

OPTICS = {"z": [-2, 0, 2], "wavelength": 0.55, "pixel_size": 0.2}
TEXT = st.text('aé0{}"\\/\n', max_size=6)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=5,
)


def phase_job(shape=(8, 9), **options):
    return Job.create(find_method("retrieve_phase"), np.ones((3, *shape)), OPTICS | options)


def places(document, path=()):
    yield path
    for key in document if isinstance(document, dict) else ():
        yield from places(document[key], (*path, key))


@given(
    arrays(st.sampled_from(["?", "u1", ">u2", "i2", "f4"]), array_shapes(min_dims=2, max_dims=2, min_side=8)),
    st.floats(1e-9, 1e9),
)
def test_settings_and_arrays_survive_json(mask, weight):
    job = phase_job(mask.shape, mask=mask, weight=weight)
    recipe = parse_recipe(json.loads(json.dumps(recipe_of(job))))
    again = Job.create(recipe.method, job.data, recipe.options, recipe.axes)
    assert again.settings == job.settings
    np.testing.assert_array_equal(again.arrays["mask"], mask)


@given(st.data())
@pytest.mark.parametrize("section", ["", "settings", "arrays"])
def test_any_value_in_any_place_gives_a_job_or_one_sentence(section, data):
    document = recipe_of(phase_job(mask=np.ones((8, 9))))
    paths = [path for path in places(document) if path and (path[0] == section if section else len(path) == 1)]
    *parents, last = data.draw(st.sampled_from(paths))
    holder = document
    for key in parents:
        holder = holder[key]
    holder[last], message = data.draw(JSON), "."
    try:
        recipe = parse_recipe(document)
        Job.create(recipe.method, np.ones((3, 8, 9)), recipe.options, recipe.axes)
    except ValueError as error:
        message = str(error)
    assert message.endswith(".")
    assert "\n" not in message


@given(st.integers(0, 600), st.binary(max_size=4))
def test_damaged_text_gives_a_recipe_or_a_value_error(tmp_path_factory, place, noise):
    text, path = json.dumps(recipe_of(phase_job())).encode(), tmp_path_factory.mktemp("recipe") / "a.json"
    path.write_bytes(text[:place] + noise + text[place + 1 :])
    with suppress(ValueError):
        assert read_recipe(path).method.name == "retrieve_phase"


@pytest.mark.parametrize(
    ("change", "sentence"),
    [
        ({"version": 3, "novelty": 1}, "version 3: update"),
        ({"version": 1, "before": []}, "key 'before' is unknown"),
        ({"version": 2, "before": [{"function": "segment", "setings": {}}]}, "key 'setings' is unknown"),
        ({"colour": "red"}, "key 'colour' is unknown"),
        ({"settings": {"wieght": 1}}, "the key 'wieght'"),
        ({"function": "os.system"}, "no function called 'os.system'"),
        ({"arrays": {"mask": {"dtype": "|O", "shape": [1], "zlib_base64": ""}}}, "key 'arrays' is wrong"),
        ({"arrays": {"mask": {"dtype": "<f4", "shape": [10**12] * 2, "zlib_base64": ""}}}, "'mask' is damaged"),
        ({"format": None}, "not a recipe"),
    ],
)
def test_faults_are_named(change, sentence):
    with pytest.raises(ValueError, match=sentence):
        parse_recipe(recipe_of(phase_job()) | change)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_recipe_saved_by_notepad(tmp_path, encoding):
    write_recipe(path := tmp_path / "a.json", recipe_of(phase_job(weight=0.5)))
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert read_recipe(path).options["weight"] == 0.5


def test_a_key_given_twice_is_refused(tmp_path):
    (tmp_path / "a.json").write_text(
        json.dumps(recipe_of(phase_job())).replace('"settings": {', '"settings": {"weight": 2, ')
    )
    with pytest.raises(ValueError, match="'weight' appears twice"):
        read_recipe(tmp_path / "a.json")


def test_an_automatic_setting_is_chosen_again_unless_it_was_edited():
    job = phase_job()
    document = recipe_of(job, [job.settings.filled(weight=0.3, sign="flip")])
    assert [parse_recipe(document).options[name] for name in ("weight", "sign")] == [None, "auto"]
    document["settings"]["weight"] = 0.4
    assert parse_recipe(document).options["weight"] == 0.4


def test_what_a_file_supplied_is_read_again_from_the_next(tmp_path):
    plane = np.random.default_rng(0).poisson(100, (32, 32)).astype(np.uint16)
    for name, pixel in (("a", 0.1), ("b", 0.05)):
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", plane, metadata={"PhysicalSizeX": pixel, "PhysicalSizeY": pixel})
    typed = {"na": 1.0, "wavelength": 0.52, "max_iter": 1, "tol": 0}
    start = {"format": "napari-sparse-recon recipe", "version": 1, "function": "deconvolve", "settings": typed}
    recipe = sr.run_recipe(start, tmp_path / "a.ome.tif").recipe

    def outcome(recipe, data, **options):
        result = sr.run_recipe(recipe, data, options=options)
        return result.recipe["settings"]["pixel_size"], any("differs from the file's" in w for w in result.warnings)

    other = tmp_path / "b.ome.tif"
    assert outcome(recipe, other) == (0.05, False)
    assert outcome(recipe, plane) == (0.1, False)
    assert outcome(recipe, other, pixel_size=0.1) == (0.1, True)
    assert outcome(recipe | {"settings": recipe["settings"] | {"pixel_size": 0.08}}, other) == (0.08, True)
    assert outcome({key: value for key, value in recipe.items() if key != "from_file"}, other) == (0.1, True)
