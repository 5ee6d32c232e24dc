"""A setting stands in its model, its function's signature and that docstring. These hold the three together."""

import inspect
import re
from collections.abc import Sequence
from typing import Literal, get_args, get_origin

import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.core.settings import kinds_of
from napari_sparse_recon.methods import all_methods

METHODS = all_methods()
each_function = pytest.mark.parametrize("name", METHODS)


def parameters(name):
    return inspect.signature(getattr(sr, name)).parameters


def entries(name):
    """The docstring's parameters: the names that share a description, and that description."""
    section = re.search(r"Parameters\n-+\n(.*?)\n\nReturns\n", inspect.getdoc(getattr(sr, name)), re.DOTALL)[1]
    found = re.findall(r"^(\S.*)\n((?:    .*\n?)+)", section, re.MULTILINE)
    return [(names.split(", "), " ".join(text.split())) for names, text in found]


def allowed(annotation):
    """Its choices and its plain types. A sequence in a signature is a tuple in a model."""
    found = set()
    for kind in kinds_of(annotation):
        if get_origin(kind) is Literal:
            found |= set(get_args(kind))
        elif get_origin(kind) in (tuple, Sequence):
            members = [kinds_of(member)[0] for member in get_args(kind) if member is not ...]
            found.add((Sequence, *members))
        else:
            found.add(kind)
    return found


def choices(name, setting):
    return {value for value in allowed(parameters(name)[setting].annotation) if isinstance(value, str)}


@each_function
def test_the_signature_has_the_settings_and_arrays_and_nothing_else(name):
    method, (_, *options) = METHODS[name], parameters(name)
    arrays = [spec.name for spec in method.array_inputs]
    passing = ["channels"] * (name in ("deconvolve", "despeckle", "super_resolve"))
    assert set(options) == {*method.settings.model_fields, *arrays, *passing, "axes", "device", "callback"}
    assert all(parameters(name)[array].default is None for array in arrays)


@each_function
def test_the_signature_has_the_defaults_types_and_choices_of_the_model(name):
    for setting, field in METHODS[name].settings.model_fields.items():
        parameter = parameters(name)[setting]
        default = parameter.empty if field.is_required() else field.default
        assert (parameter.default, type(parameter.default)) == (default, type(default)), setting
        assert allowed(parameter.annotation) == allowed(field.annotation), setting
        assert field.description, setting


@pytest.mark.parametrize("name", [*METHODS, "measure", "run_recipe"])
def test_the_docstring_describes_each_parameter_once(name):
    assert sorted(each for names, _ in entries(name) for each in names) == sorted(parameters(name))


@each_function
def test_the_docstring_mentions_only_parameters_and_choices_that_exist(name):
    for names, text in entries(name):
        assert set(re.findall(r"(?<!`)`([a-z_]+)`(?!`)", text)) <= {*parameters(name), *dir(sr)}, names
        if own := set().union(*(choices(name, each) for each in names)):
            quoted = set(re.findall(r'(?<!\[)"([^"]+)"', text))
            assert quoted <= own | choices(name, "method"), names


@each_function
def test_the_docstring_gives_the_units_of_the_model(name):
    model = METHODS[name].settings
    spelt = {"°": "degrees", "s": "seconds", "px": "bin"}
    for names, text in entries(name):
        for unit in {model.presentation(each).unit for each in names if each in model.model_fields}:
            assert spelt.get(unit, unit) in text, names


@each_function
def test_what_the_docstring_keeps_for_some_methods_applies_to_just_those(name):
    model = METHODS[name].settings
    for names, text in entries(name):
        if not (said := re.match(r'For ("[^"]+"(?:(?:,| and) "[^"]+")*)', text)):
            continue
        for setting in set(names) & set(model.model_fields) - {"strength", "max_iter", "tol"}:
            assert set(re.findall(r'"([^"]+)"', said[1])) == set(model.presentation(setting).when["method"]), setting


def test_measure_takes_its_settings_as_segment_does():
    for setting in ("spacing", "wavelength", "refractive_increment"):
        assert parameters("measure")[setting] == parameters("segment")[setting]
