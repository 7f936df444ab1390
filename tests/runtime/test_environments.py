"""A full disk, or a joblib backend that the user chose, changes no result."""

import concurrent.futures as cf
import errno
import importlib
import os
import sys
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest

import tohm


def full_disk(*arguments, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Imports one small loop afresh at each call, with its cache under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    path = tmp_path / "loop.py"
    path.write_text("from tohm.numerics.jit import kernel\n@kernel\ndef twice(x): return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)

    def load():
        module = importlib.import_module("loop")
        return importlib.reload(module).twice

    yield load
    monkeypatch.delitem(sys.modules, "loop")


def test_a_loop_runs_though_its_cache_cannot_be_saved(new_kernel, monkeypatch, tmp_path):
    twice = new_kernel()
    monkeypatch.setattr(os, "replace", full_disk)
    assert twice(2) == 4
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(new_kernel, tmp_path, suffix):
    new_kernel()(2)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert new_kernel()(2) == 4
    again = new_kernel()
    assert again(2) == 4
    assert again.stats.cache_hits


def null_maxima(**resources):
    class Largest(tohm.TOHMModel):
        law = tohm.Gaussian()

        def local_statistic(self, theta, data):
            return data[int(theta["k"])]

        def simulate(self, params, rng):
            return rng.normal(size=3)

    return Largest(np.zeros(3)).simulate_null({"k": [0, 1, 2]}, n_sim=30, rng=0, **resources).maxima


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"backend": "multiprocessing"},
        {"backend": "threading"},
        {"backend": "sequential"},
        {"require": "sharedmem"},
    ],
)
def test_every_joblib_backend_gives_the_same_replicates(settings):
    with joblib.parallel_config(**settings):
        maxima = null_maxima(n_jobs=2)
    np.testing.assert_array_equal(maxima, null_maxima())


def test_an_executor_needs_no_room_on_disk(monkeypatch):
    class Inline:
        def submit(self, function, *arguments):
            future = cf.Future()
            future.set_result(function(*arguments))
            return future

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    np.testing.assert_array_equal(null_maxima(executor=Inline()), null_maxima())
