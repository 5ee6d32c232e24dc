import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pytest

from napari_sparse_recon.core.calibration import Optics
from napari_sparse_recon.core.messages import joined, note
from napari_sparse_recon.io.annotation import record_of, remark_from
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.methods import all_methods
from napari_sparse_recon.report.credits import CREDITS, credits_for
from napari_sparse_recon.report.fitted_values import ValueSeries, value_series
from napari_sparse_recon.report.methods_text import methods_texts
from napari_sparse_recon.report.pictures import draw_views, stages_of
from napari_sparse_recon.report.summary import RecordedStep, ResultSummary


@pytest.mark.parametrize("function", all_methods())
def test_every_algorithm_has_its_own_sentence(function):
    """A new one needs an entry in `CREDITS`."""
    own = [credit for credit in CREDITS if function in credit.functions]
    # A result's recipe names the method that "auto" chose.
    for method in set(get_args(all_methods()[function].settings.model_fields["method"].annotation)) - {"auto"}:
        assert any(method in credit.when.get("method", ()) for credit in own), method


@pytest.mark.parametrize("function", all_methods())
def test_a_choice_that_the_credits_tell_apart_has_a_sentence_for_each_value(function):
    """A new source of the PSF, say, needs an entry in `CREDITS` too."""
    for name, field in all_methods()[function].settings.model_fields.items():
        named = {value for each in CREDITS if function in each.functions for value in each.when.get(name, ())}
        if get_origin(field.annotation) is Literal and len(named - {"auto"}) > 1:
            assert named >= set(get_args(field.annotation)) - {"auto"}, name


def test_the_manual_lists_every_paper_that_is_cited():
    page = (Path(__file__).parents[2] / "docs/references.md").read_text("utf-8")
    for paper in {paper for each in CREDITS for paper in each.papers}:
        assert re.search("“(.*)”", paper.reference)[1] in page


def summary_of(function, settings, is_in_microns=True):
    step = RecordedStep(function=function, settings=settings, is_in_microns=is_in_microns)
    return ResultSummary([step], "1.0", Optics(), [], [], [], [], None)


def test_a_setting_that_no_credit_knows_is_listed_unless_it_has_its_default():
    (text,) = methods_texts([summary_of("despeckle", {"method": "median", "strength": 1.0, "new_option": 3})])
    assert text.paragraph == (
        "The data were processed with napari-sparse-recon 1.0. The images were despeckled with a median filter. "
        "The settings were: new option 3. All other settings had their defaults."
    )


def test_what_was_fitted_is_given_by_channel_for_one_result_and_as_a_range_for_several():
    def summary(*weights):
        channels = [{"weight": weight} for weight in weights]
        step = RecordedStep(function="deconvolve", settings={"method": "tv"}, channels=channels)
        return ResultSummary([step], "1.0", Optics(), [], [], [], [], None)

    assert "for each channel were: weight 2 / 0.5." in methods_texts([summary(2, 0.5)])[0].paragraph
    assert "input were: weight 0.5 to 4 (median 1.5)." in methods_texts([summary(2, 0.5), summary(4, 1)])[0].paragraph


def test_a_spacing_in_no_unit_is_not_given_in_microns():
    steps = ((621.0, True), (16.0, False))
    texts = methods_texts(summary_of("denoise_flow", {"method": "tvn", "spacing": [x, x]}, known) for x, known in steps)
    assert [re.search("spacing (.*?)\\.", text.paragraph)[1] for text in texts] == ["621 × 621 µm", "16 × 16"]


def test_an_input_keeps_its_own_contrast_beside_a_far_brighter_result():
    ramp = np.tile(np.linspace(0, 100, 64), (64, 1))
    after = stored_image(10 * ramp, "YX", run={"improves_input": True})
    (view,) = draw_views(stages_of(stored_image(ramp, "YX"), [after]), {}, is_large=True)
    assert [picture.contrast for picture in view.thumbnails] == ["0 to 100", "0 to 1000"]


def test_a_scan_in_colour_is_shown_at_the_contrast_of_its_grey_result():
    grey = np.tile(np.linspace(0, 255, 64), (64, 1))
    before = stored_image(np.stack([grey] * 3, -1).astype(np.uint8), "YXS")
    after = stored_image(grey.clip(50, 200), "YX", run={"improves_input": True})
    (view,) = draw_views(stages_of(before, [after]), {}, is_large=True)
    assert [picture.contrast for picture in view.thumbnails] == ["50 to 200"] * 2


def test_credits_name_only_settings_and_values_that_exist():
    for credit in CREDITS:
        for function in credit.functions:
            method = all_methods()[function]
            kinds = {name: field.annotation for name, field in method.settings.model_fields.items()}
            kinds |= dict.fromkeys(spec.name for spec in method.array_inputs)
            for name, values in credit.when.items():
                assert set(values) <= {*get_args(kinds[name]), True, False, None}, credit


def test_an_algorithm_of_a_later_release_is_named_as_its_recipe_names_it():
    (credit,) = credits_for(RecordedStep(function="segment", settings={"method": "new"}))
    assert credit.sentence == "Segment used the method new"


@pytest.mark.parametrize(
    ("values", "origin", "odd"),
    [
        ([10, 11, 9, 10.5, 40], "setting", [4]),
        ([12, 12, 12, 12, 13], "setting", []),
        ([0.1, -0.1, 0.05, 0, -4], "setting", [4]),
        ([0, 0, 0, 35, 38], "setting", []),
        ([10, 10, 40], "setting", []),
        ([0.1, 0.1, 0.1, 0.11], "file", [3]),
        (["log", "linear", "log", "log"], "setting", [1]),
        (["log", "linear", "log", "linear"], "setting", []),
    ],
)
def test_which_values_are_odd(values, origin, odd):
    assert list(ValueSeries("", "", "", origin, dict(enumerate(values))).odd) == odd


def test_hardly_any_value_of_a_large_sound_plate_is_odd():
    values = np.random.default_rng(0).lognormal(3, 0.4, 1500).tolist()
    assert len(ValueSeries("", "", "", "setting", dict(enumerate(values))).odd) <= 1


def test_a_stored_note_keeps_its_figures_which_are_followed_unless_a_setting_has_them():
    def summary(noise, weight):
        notes = [joined(["dim", note("noise {share:.0%}", share=noise)]), note("weight {w:.2g}", w=weight)]
        stored = [remark_from(record_of(each.changed(channel=1))) for each in notes]
        assert stored == [f"channel 1: {each}" for each in notes]
        step = RecordedStep(function="deconvolve", settings={"method": "tv"}, channels=[{"weight": weight}])
        return ResultSummary([step], "", Optics(), ["a", "b"], [], [], stored, None)

    found = value_series({number: summary(0.9 if number == 2 else 0.1, 1.0 + number) for number in range(4)})
    assert [(each.label, each.usual, list(each.odd)) for each in found] == [
        ("Weight", "2.5", []),
        ("Noise …, b", "10%", [2]),
    ]


def test_a_stored_template_is_not_filled_in_if_it_would_be_vast():
    record = {"code": "", "sentence": "x 1", "figures": {"a": 1}, "template": "x {a:>99999999999}"}
    assert remark_from(record) == "x 1"


@pytest.mark.parametrize(
    ("before", "after", "function"),
    [
        (
            stored_image(np.ones((9, 1), np.uint8), "YX"),
            stored_image(np.full((9, 1), np.nan, np.float32), "YX"),
            "despeckle",
        ),
        (
            stored_image(np.ones((9, 8, 4), np.uint8), "YXS"),
            stored_image(np.eye(9, 8, dtype=np.int32), "YX", labels=True),
            "segment",
        ),
        (
            stored_image(np.ones((2, 9, 8), complex), "CYX"),
            stored_image(np.ones((2, 9, 8)), "CYX"),
            "reconstruct_fourier",
        ),
        (stored_image(np.ones((3, 4, 9, 8)), "CZYX"), stored_image(np.ones((3, 4, 9, 8)), "CZYX"), "denoise_flow"),
        (stored_image(np.ones((8, 40, 9)), "XCY"), stored_image(np.ones((16, 40, 18)), "XCY"), "super_resolve"),
    ],
)
def test_any_kind_of_image_is_drawn_with_its_rows_down(before, after, function):
    after = type(after)(**vars(after) | {"recipe": {"function": function}})
    (view,) = draw_views(stages_of(before, [after]), {}, is_large=True)
    assert [picture.height > picture.width for picture in view.thumbnails] == [True, True]


@pytest.mark.parametrize(("axes", "is_credited"), [("TYX", True), ("YX", False)])
def test_linking_is_credited_only_for_a_time_series(axes, is_credited):
    step = RecordedStep(function="segment", axes=axes, settings={"method": "watershed", "track": True})
    assert any("linked" in each.sentence for each in credits_for(step)) == is_credited
