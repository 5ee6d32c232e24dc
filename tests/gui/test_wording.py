"""A remark calls a setting by its label in a widget, and by its argument's name in Python."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.gui.catalogue import METHOD_WIDGETS
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from scripts.warnings_reference import messages_of

WIDGETS = {widget.method.name: widget for widget in (*METHOD_WIDGETS, SegmentWidget)}
FUNCTIONS_BY_PACKAGE = {
    "phase": ["retrieve_phase"],
    "refractive_index": ["retrieve_index"],
    "deconvolution": ["deconvolve"],
    "oct": ["despeckle", "super_resolve"],
    "despeckle": ["despeckle"],
    "superres": ["super_resolve"],
    "segment": ["segment"],
    "flow": ["denoise_flow"],
    "undersampled": ["reconstruct_fourier", "reconstruct_sinogram"],
}
METHODS = Path(sr.__file__).parent / "methods"
FIELD, SETTING = re.compile(r"\{[^}]*\}"), re.compile(r"\{@(\w+)\}")
ADVICE = r"\b(?:enter|set|raise|lower|clear|turn on|turn off|give|leave|fewer) (?:(?:the|a) (?:\w+ )?)?"
ABOUT_THE_DATA = {"index.too_strong", "index.too_dense", "flow.one_component"}
"""What these advise is done in the dish or with the files, and not in the form."""


def labels_in(package):
    return [WIDGETS[name].plan.labels_of(WIDGETS[name].method) for name in FUNCTIONS_BY_PACKAGE[package]]


def test_every_method_is_listed_here():
    assert {name for names in FUNCTIONS_BY_PACKAGE.values() for name in names} == WIDGETS.keys()


@pytest.mark.parametrize("package", FUNCTIONS_BY_PACKAGE)
def test_each_setting_that_a_warning_or_a_note_names_is_a_row_and_an_argument(package):
    nodes = (node for path in (METHODS / package).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes())))
    texts = (node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    named = {name for text in texts for name in SETTING.findall(text)}
    arguments = (inspect.signature(getattr(sr, name)).parameters for name in FUNCTIONS_BY_PACKAGE[package])
    offered = (labels.keys() & own.keys() for labels, own in zip(labels_in(package), arguments, strict=True))
    assert named <= set().union(*offered)


@pytest.mark.parametrize(
    "package", [name for name in FUNCTIONS_BY_PACKAGE if (METHODS / name / "messages.py").exists()]
)
def test_no_message_names_a_setting_in_fixed_words_or_a_wavelength_in_microns(package):
    words = {re.escape(word) for labels in labels_in(package) for pair in labels.items() for word in pair}
    advice = re.compile(rf"{ADVICE}(?:{'|'.join(words)})\b", re.IGNORECASE)
    for message in messages_of(f"methods.{package}"):
        fixed = FIELD.sub("…", message.template)
        assert not re.search(r"\w_\w", fixed), message.code
        assert not re.search(r"(wavelength|emission)[^.:,]*µm", fixed), message.code
        assert message.code in ABOUT_THE_DATA or not advice.search(fixed), message.code


def test_a_warning_of_any_method_names_only_what_every_form_has():
    named = {name for message in messages_of("engine") for name in SETTING.findall(message.template)}
    assert named
    assert all(named <= widget.plan.labels_of(widget.method).keys() for widget in WIDGETS.values())
