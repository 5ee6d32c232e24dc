import csv

import numpy as np
import pytest

from napari_sparse_recon.io.table import write_table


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
