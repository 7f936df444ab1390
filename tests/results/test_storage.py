import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import tohm
from tests.released import CASES

STORED = Path(__file__).parent / "files"
C = np.linspace(0, 40, 81)


def test_a_loaded_result_reads_the_same(any_fit, tmp_path):
    any_fit.save(tmp_path / "fit.tohm")
    loaded = tohm.load(tmp_path / "fit.tohm")
    assert str(loaded.summary()) == str(any_fit.summary())
    np.testing.assert_array_equal(loaded.field, any_fit.field)
    np.testing.assert_array_equal(loaded.pvalue_at(C), any_fit.pvalue_at(C))
    pd.testing.assert_series_equal(loaded.theta_hat, any_fit.theta_hat)
    pd.testing.assert_frame_equal(loaded.peaks(), any_fit.peaks())
    with pytest.raises(tohm.ModelRequiredError, match="needs the model"):
        loaded.predict()


def test_results_pickle_with_their_model(any_fit):
    copy = pickle.loads(pickle.dumps(any_fit))
    assert str(copy.summary()) == str(any_fit.summary())
    if any_fit.model is not None:
        np.testing.assert_array_equal(copy.fittedvalues, any_fit.fittedvalues)
        np.testing.assert_array_equal(copy.model.scan(copy.grid), any_fit.field)


def test_bare_counts_round_trip(tmp_path):
    res = tohm.global_pvalue(
        20.0, law=tohm.ChiSquare(2), thresholds=[1], ec_counts=[3, 4, 6], ndim=1
    )
    res.save(tmp_path / "fit")
    assert str(tohm.load(tmp_path / "fit").summary()) == str(res.summary())


def test_version_1_files_open():
    res = tohm.load(STORED / "result-v1.tohm")
    assert res.statistic == pytest.approx(11.839415) and res.params["xi"] == pytest.approx(
        0.273873, abs=1e-6
    )
    assert (
        res.pvalue == pytest.approx(150 * res.pvalue_local, rel=1e-8, abs=0)
        and len(res.null_maxima) == 50
    )
    assert res.plot_field().axes[0].has_data() and "global p" in str(summary_col([res]))
    assert res.theta_conf_int().loc["theta", 0] == pytest.approx(29.46, abs=0.05)
    assert tohm.load(STORED / "simulation-v1.tohm").n_sim == 20


@pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
def test_version_1_simulations_and_checkpoints_still_serve_a_fit(down, tmp_path):
    null = tohm.load(STORED / "simulation-v1.tohm")
    assert down.model.fit(down.grid, null=null).null_maxima.tolist() == null.maxima.tolist()
    (path := tmp_path / "run").write_bytes((STORED / "checkpoint-v1.tohm").read_bytes())
    resumed = down.model.fit(down.grid, n_sim=20, checkpoint=path)
    assert resumed.null_maxima.tolist() == null.maxima.tolist()


def test_damage_is_reported(down, tmp_path):
    down.save(path := tmp_path / "fit")
    whole = path.read_bytes()
    middle = len(whole) // 2
    flipped = (
        whole[:middle] + bytes(b ^ 255 for b in whole[middle : middle + 99]) + whole[middle + 99 :]
    )
    for content in (b"", b"a,b\n1,2\n", whole[:middle], flipped, pickle.dumps(down)):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            tohm.load(path)


def test_a_newer_or_incomplete_file_is_reported(down, tmp_path):
    down.save(path := tmp_path / "fit.npz")
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    np.savez(path, **{name: array for name, array in arrays.items() if name != "field"})
    with pytest.raises(ValueError, match="damaged"):
        tohm.load(path)
    header = json.loads(arrays["header"].tobytes()) | {"version": 4}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 4, newer"):
        tohm.load(path)


def test_a_failed_save_keeps_the_old_file(down, tmp_path, monkeypatch):
    down.save(path := tmp_path / "fit")

    def full(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez_compressed", full)
    with pytest.raises(OSError, match="disk full"):
        down.save(path)
    assert tohm.load(path).pvalue == down.pvalue and list(tmp_path.iterdir()) == [path]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    zipfile.ZipFile(STORED / "searches-v1.zip").extractall(folder)
    return folder


@pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_released_run_resumes_and_merges(name, released):
    model, options = CASES[name]()
    old = tohm.load(released / f"{name}.simulation")
    new = model.simulate_null(n_sim=20, rng=2, **options)
    for parts in ([old, new], [new, old]):
        merged = model.fit(options.get("grid"), null=tohm.merge(parts))
        assert sorted(merged.null_maxima) == sorted([*old.maxima, *new.maxima])
    resumed = model.fit(n_sim=20, checkpoint=released / f"{name}.checkpoint", **options)
    assert resumed.null_maxima[:10].tolist() == old.maxima[:10].tolist() and resumed.n_sim == 20
    if (path := released / f"{name}.importance").exists():
        assert model.fit(n_sim=100, method="importance", checkpoint=path).null_maxima.size == 100
    if (path := released / f"{name}.result").exists():
        stored = tohm.load(path)
        np.testing.assert_allclose(stored.field, resumed.field, atol=1e-7)
        assert f"{stored.statistic:.6f}" in str(stored.summary())


def test_a_released_robust_result_gives_no_interval(released):
    with pytest.raises(ValueError, match="only a robust score"):
        tohm.load(released / "clusters.result").theta_conf_int()


def test_saving_keeps_a_files_mode_and_follows_a_link(down, tmp_path):
    (target := tmp_path / "private").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    down.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert tohm.load(target).pvalue == down.pvalue
    with pytest.raises(PermissionError, match="not a regular file"):
        down.save(tmp_path)
