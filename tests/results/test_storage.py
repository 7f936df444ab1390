import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import tohm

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
    header = json.loads(arrays["header"].tobytes()) | {"version": 2}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 2, newer"):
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
