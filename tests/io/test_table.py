import csv

import numpy as np
import pytest

from napari_sparse_recon.io.text import read_cells, write_table


def read(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    rows = [{"=name": "=1+1", "area (µm²)": np.float32(-0.1)}, {"=name": ' @a,"b"\nc', "more": 3, "area (µm²)": np.nan}]
    write_table(tmp_path / "table.csv", rows)
    assert read(tmp_path / "table.csv") == [
        ["'=name", "area (µm²)", "more"],
        ["'=1+1", "-0.1", ""],
        ['\' @a,"b"\nc', "", "3"],
    ]


def test_an_existing_file_is_kept(tmp_path):
    write_table(tmp_path / "table.csv", [{"a": 1}])
    with pytest.raises(FileExistsError):
        write_table(tmp_path / "table.csv", [{"a": 2}])
    assert read(tmp_path / "table.csv") == [["a"], ["1"]]


@pytest.mark.parametrize(
    "text",
    [
        'label,area\n1,"1,238.5"\n2,-0.25\n',
        "sep=;\nCells of Monday;\n\nlabel;area;\n-;µm²;\n1;1.238,5;\n2;-0,25;\n;;\n",
        "label\tarea\n1\t1 238,5\n2\t−0,25\n",
    ],
)
def test_our_table_is_read_back_after_a_spreadsheet_saved_it(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    rows = [{"label": "1", "area": "1238.5"}, {"label": "2", "area": "-0.25"}]
    assert read_cells(tmp_path / "a.csv") == (["label", "area"], rows)


@pytest.mark.parametrize(
    "name", ["DAPI;405", "a\tb", "405 488", "1,000", "Bob’s", "9\u202fAM", "two\nlines", 'a "b", c']
)
def test_a_name_in_our_table_is_read_back_as_it_was_written(tmp_path, name):
    write_table(tmp_path / "a.csv", [{"label": label, "channel": name, f"mean {name}": 0.5} for label in (1, 2)])
    rows = [{"label": label, "channel": name, f"mean {name}": "0.5"} for label in "12"]
    assert read_cells(tmp_path / "a.csv") == (["label", "channel", f"mean {name}"], rows)
