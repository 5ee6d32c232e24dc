"""The catalogue of messages, and the page that is written from it."""

import re
from pathlib import Path
from string import Formatter

import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.core.method import Plan
from napari_sparse_recon.methods import all_methods
from scripts.warnings_reference import PAGE, SECTIONS, messages_of, reference

SOURCE = Path(sr.__file__).parent
MESSAGES = [message for package in SECTIONS for message in messages_of(package)]
FUNCTIONS = {
    "phase": "retrieve_phase",
    "index": "retrieve_index",
    "deconvolution": "deconvolve",
    "oct": "despeckle",
    "segment": "segment",
    "flow": "denoise_flow",
    "mri": "reconstruct_fourier",
    "ct": "reconstruct_sinogram",
    "run": "deconvolve",
    "fit": "deconvolve",
}


def test_the_page_is_current():
    assert PAGE.read_text("utf-8") == reference(), "run: python -m scripts.warnings_reference"


def test_every_message_is_declared_where_the_page_finds_it():
    declaring = {path for path in SOURCE.rglob("*.py") if "= Message(" in path.read_text("utf-8")}
    assert declaring == {SOURCE.joinpath(*package.split("."), "messages.py") for package in SECTIONS}


def test_codes_are_dotted_and_unique():
    codes = [message.code for message in MESSAGES]
    assert len(set(codes)) == len(codes)
    assert all(re.fullmatch(r"[a-z]+\.[a-z_]+", code) for code in codes)


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: message.code)
def test_a_message_can_be_written_and_merged_and_names_only_real_settings(message):
    names = {name for _, name, _, _ in Formatter().parse(message.template) if name}
    if settings := {name[1:] for name in names if name.startswith("@")}:
        method = all_methods()[FUNCTIONS[message.code.partition(".")[0]]]
        assert settings <= {"axes", *method.settings.model_fields, *(spec.name for spec in method.array_inputs)}
    low, high = (message(**dict.fromkeys({*names, "share", "gap"}, value)) for value in (1, 2))
    assert low.merged_with(high) == high.merged_with(low)
    assert bool(message.cause) == bool(message.remedy) == message.template.endswith((".", ". {advice}"))


def test_a_plain_string_as_a_warning_fails_any_test_that_meets_it():
    with pytest.raises(AssertionError, match="Declare it"):
        Plan(None, None, warnings=("It is bent.",))


def test_mypy_is_told_that_no_warning_is_a_plain_string():
    plain = re.compile(r"\bwarnings(: |\(\) -> )[^=,\n]*?(\[\], \w+)?\[str\b")
    found = {path.name for path in SOURCE.rglob("*.py") if plain.search(path.read_text("utf-8"))}
    assert found == {"annotation.py"}  # it parses the texts that a file stores
