import pytest

from napari_sparse_recon.gui.forms.numbers import parse_numbers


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
