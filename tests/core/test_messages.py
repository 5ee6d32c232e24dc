"""How remarks are written, merged, pickled and stored."""

import copy
import itertools
import json
import pickle
from functools import reduce

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.core.messages import Message, Remark, as_remark, gather, largest, named_setting, summed
from napari_sparse_recon.io import annotation
from napari_sparse_recon.io.annotation import record_of, remark_from, with_records
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image

BENT = Message(
    "test.bent", "{share:up to .1%} of {part} is bent by {angle}°: raise {@max_iter}.", merge=largest("share")
)
FOUND = Message("test.found", "{count} cell{count:s} found", merge=summed)
FOCUS = Message("test.focus", "focus at {z:.1f}")
PASSED_ON = BENT(share=np.float32(0.5), part="{it}", angle=3).changed(places=[{"C": 1, "T": 2}]).under("Segment")


@pytest.mark.parametrize(
    ("remarks", "expected"),
    [
        (
            [BENT(share=share, part="it", angle=angle) for share, angle in ((0.003, 9), (0.6, 2), (0.6, 1))],
            "Up to 60.0% of it is bent by 2°: raise max_iter.",
        ),
        ([BENT(share=0.6, part="it", angle=2)] * 2, "60.0% of it is bent by 2°: raise max_iter."),
        ([FOUND(count=1)], "1 cell found"),
        ([FOUND(count=count) for count in (1, 1, 5)], "7 cells found"),
        ([FOCUS(z=z) for z in (2, -1, 0.5)], "focus at -1.0 to 2.0"),
        ([FOCUS(z=z) for z in (2, 2.01)], "focus at 2.0"),
    ],
)
def test_figures_merge_alike_in_any_order(remarks, expected):
    assert {reduce(Remark.merged_with, order) for order in itertools.permutations(remarks)} == {expected}


def test_different_words_and_plain_texts_stay_apart():
    remarks = [BENT(share=0.1, part=part, angle=1) for part in "ab"] + [as_remark(f"plane {n}") for n in (1, 2)]
    assert gather((({}, remark) for remark in remarks), 1) == tuple(remarks)


def test_a_widget_gets_labels_and_channel_names_but_figures_stay_as_they_are():
    assert PASSED_ON == "Segment: At C=1 T=2: 50.0% of {it} is bent by 3°: raise max_iter."
    worded = PASSED_ON.worded({"max_iter": "Max iterations", "it": "It"}, {"C": ["DAPI", "GFP"]})
    assert worded == "Segment: In GFP T=2: 50.0% of {it} is bent by 3°: raise Max iterations."


@pytest.mark.parametrize("remark", [PASSED_ON, FOCUS(z=1).merged_with(FOCUS(z=2.5)), as_remark("a {note}")])
@pytest.mark.parametrize(
    "copied",
    [
        copy.deepcopy,
        lambda remark: pickle.loads(pickle.dumps(remark)),
        lambda remark: remark_from(json.loads(json.dumps(record_of(remark)))),
    ],
)
def test_a_remark_survives_with_its_data(remark, copied):
    assert (copied(remark), vars(copied(remark))) == (remark, vars(remark))


def test_a_setting_among_the_figures_of_a_stored_warning_still_gets_its_label():
    stored = json.loads(json.dumps(record_of(BENT(share=0.1, part=named_setting("z_step"), angle=1))))
    assert "of z_step is bent" in remark_from(stored)
    assert "of Z step is bent" in remark_from(stored).worded({"z_step": "Z step"}, {})


@pytest.mark.parametrize("change", [{"code": "test.newer"}, {"figures": {}}, {"sentence": "Other {words}."}])
def test_a_stored_warning_keeps_its_words_and_code_if_the_catalogue_has_changed(change):
    record = record_of(PASSED_ON) | change
    remark = remark_from(record)
    assert (remark, remark.code) == (f"Segment: At C=1 T=2: {record['sentence']}", record["code"])


@pytest.mark.parametrize("records", [(), None, [3], [{"code": "a.b"}], [record_of(PASSED_ON)]])
def test_records_that_do_not_fit_cost_no_warning(records):
    (warning,) = with_records(("It is {bent}.",), records)
    assert (warning, warning.code) == ("It is {bent}.", "")


@pytest.mark.parametrize("name", ["old.ome.tif", "old.ome.zarr"])
def test_a_warning_that_was_stored_as_text_alone_opens_without_a_code(tmp_path, name, monkeypatch):
    monkeypatch.setattr(annotation, "record_of", lambda warning: None)
    write_image(tmp_path / name, stored_image(np.ones((4, 5), np.float32), "YX", warnings=(PASSED_ON,)))
    (warning,) = sr.read_image(tmp_path / name).warnings
    assert (warning, warning.code) == (PASSED_ON, "")
