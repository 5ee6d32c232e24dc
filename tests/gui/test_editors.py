import pytest

from napari_sparse_recon.gui.forms.editors import Editor, parse_numbers, parse_quantities
from napari_sparse_recon.methods.phase.settings import PhaseSettings


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("-2 0 2", [-2, 0, 2]),
        ("-2, 0, 2.5", [-2, 0, 2.5]),
        ("-2,0,2", [-2, 0, 2]),
        ("0,2.5", [0, 2.5]),
        ("2,-2", [2, -2]),
        ("0,5; 1,5", [0.5, 1.5]),
        ("[−1,5 1e-9]", [-1.5, 1e-9]),
    ],
)
def test_lists_as_people_type_them(text, numbers):
    assert parse_numbers(text, several=True) == numbers


def test_one_number():
    assert parse_numbers("0,55", several=False) == [0.55]
    with pytest.raises(ValueError, match="1 2"):
        parse_numbers("1 2", several=False)


@pytest.mark.parametrize(
    ("text", "unit", "numbers"),
    [
        ("550 nm", "nm", [550]),
        ("0,55µm", "nm", [550]),
        ("460nm, 0.52 um", "nm", [460, 520]),
        ("300 65 nm", "µm", [0.3, 0.065]),
        ("1e-3 mm 2E1", "µm", [1, 20]),
        ("2.5 pm", "nm", [0.0025]),
        ("180°", "°", [180]),
        ("1 AU", "Airy units", [1]),
    ],
)
def test_units_as_people_type_them(text, unit, numbers):
    assert parse_quantities(text, unit, several=True) == numbers


def test_a_wavelength_is_shown_in_nm_and_a_bare_one_in_microns_is_questioned(qapp):
    editor = Editor(
        "wavelength", PhaseSettings.model_fields["wavelength"], PhaseSettings.presentation("wavelength"), str
    )
    for value, text in ((0.4547851, "454.79"), (0.00055, "0.55 nm"), (1.97e-6, "0.00197")):
        editor.set(value)
        assert (editor.widget.value, editor.get()) == (text, value)
    editor.widget.value = "2.51 pm"  # electrons at 200 kV
    assert editor.get() == pytest.approx(2.51e-6)
    for editor.widget.value, message in (("0.55", "type 550"), ("550 s", "a number in nm"), ("550 µm", "is in nm")):
        with pytest.raises(ValueError, match=message):
            editor.get()
