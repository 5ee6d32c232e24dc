from pathlib import Path

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

import napari_sparse_recon as sr
from napari_sparse_recon.cli import main
from napari_sparse_recon.methods.superres.dictionary import (
    FORMAT,
    dictionary_bytes,
    learn_atoms,
    read_dictionary,
    shipped_atoms,
    sparse_dt,
)
from napari_sparse_recon.samples.retina import coarse_retina, training_scans

SCAN = coarse_retina().image.data[20:50, :30]
QUICK = ["--atoms", "40", "--side", "8", "--steps", "20"]


def test_sparse_dt_recovers_a_planted_dictionary():
    rng = np.random.default_rng(0)
    planted = rng.normal(size=(12, 8))
    planted /= np.linalg.norm(planted, axis=1, keepdims=True)
    atoms = sparse_dt((rng.standard_cauchy((6000, 12)) @ planted).astype(np.float32), 12, 600, rng)
    correlations = np.abs(planted @ atoms.T / np.linalg.norm(atoms, axis=1)).max(axis=1)
    assert np.median(correlations) > 0.99
    assert correlations.mean() > 0.95


def test_learned_atoms_follow_the_direction_of_the_layers():
    upright = [scan.T for scan in training_scans(count=2)]
    shares = []
    atoms = learn_atoms(upright, count=30, side=8, steps=20, progress=shares.append)
    assert np.diff(atoms, axis=2).std() > 2 * np.diff(atoms, axis=1).std()
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize("scans", [[], [np.zeros((64, 64), np.float32)], [SCAN[:10]], [SCAN]])
def test_too_little_to_learn_from_is_refused(scans):
    with pytest.raises(ValueError, match="too few"):
        learn_atoms(scans)


def test_every_form_of_a_dictionary_gives_the_same_result(tmp_path):
    atoms = shipped_atoms()
    assert atoms.shape == (600, 16, 16)
    (tmp_path / "a.npz").write_bytes(dictionary_bytes(atoms))
    expected = sr.super_resolve(SCAN, max_iter=2).data
    for form in (atoms, 64 * atoms.reshape(600, 256).T, tmp_path / "a.npz"):
        result = sr.super_resolve(SCAN, dictionary=form, max_iter=2)
        np.testing.assert_allclose(result.data, expected, atol=0.01)
    np.testing.assert_array_equal(sr.run_recipe(result.recipe, SCAN).data, result.data)


def test_a_version_1_dictionary_still_serves():
    path = Path(__file__).parents[2] / "fixtures" / "version-1" / "dictionary.npz"
    assert sr.super_resolve(SCAN, dictionary=path).data.mean() == pytest.approx(SCAN.mean(), rel=0.01)


def test_other_files_are_refused(tmp_path):
    path, atoms = tmp_path / "a.npz", shipped_atoms()[:3]
    for content in (b"", b"text", dictionary_bytes(atoms)[:-40]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a dictionary"):
            read_dictionary(path)
    for message, fields in {
        "not a dictionary": {"version": 1, "atoms": np.array([{}])},
        "update": {"version": 2},
        "finite": {"version": 1, "atoms": atoms * np.nan},
    }.items():
        np.savez(path, format=FORMAT, **fields)
        with pytest.raises(ValueError, match=message):
            read_dictionary(path)


def test_the_command_is_seeded_and_overwrites_nothing(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", training_scans(count=1)[0])

    def learn(name, *extra):
        arguments = ["learn-dictionary", str(tmp_path / "scan.tif"), "-o", str(tmp_path / name), *QUICK, *extra]
        return CliRunner().invoke(main, arguments)

    assert [learn(*given).exit_code for given in (["a.npz"], ["b.npz"], ["c.npz", "--seed", "1"])] == [0, 0, 0]
    assert "already exists" in learn("a.npz", "--seed", "1").output
    assert ".npz" in learn("a.tif").output
    first, second, third = (read_dictionary(tmp_path / f"{name}.npz") for name in "abc")
    assert first.shape == (40, 8, 8)
    np.testing.assert_array_equal(first, second)
    assert not np.allclose(first, third)
