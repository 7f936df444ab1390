import concurrent.futures as cf
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tohm
from tests import plain
from tests.user_models import Wave
from tohm.runtime import executors

pytestmark = pytest.mark.filterwarnings("ignore::tohm.GridEdgeWarning")
DATA = np.random.default_rng(5).normal(size=100) + 0.6 * np.sin(0.3 * Wave.t)
GRID = {"frequency": np.linspace(0.28, 0.32, 5)}


def same(a, b):
    return a.log_pvalue == b.log_pvalue and np.array_equal(a.null_maxima, b.null_maxima)


@pytest.fixture(scope="module")
def serial():
    return Wave(DATA).fit(GRID, n_sim=205, rng=7)


def notebook_model(folder, fatal=False):
    """A class that workers cannot import. It logs each arrival, and may kill one worker."""
    home = os.getpid()

    class Local(Wave):
        def __setstate__(self, state):
            self.__dict__.update(state)
            with open(folder / "arrivals", "a") as log:
                log.write(f"{os.getpid()}\n")

        def simulate(self, params, rng):
            self.calls = getattr(self, "calls", 0) + 1
            if fatal and os.getpid() != home and self.calls == 35:
                try:
                    (folder / "killed").touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
            return super().simulate(params, rng)

    return Local(DATA)


def arrived_once(folder):
    workers = (folder / "arrivals").read_text().split()
    return 0 < len(workers) == len(set(workers))


@pytest.mark.parametrize("method", ["ec", "importance"])
@pytest.mark.slow
def test_one_seed_gives_one_result_for_any_n_jobs(method):
    fits = [plain.down_model().fit(method=method, n_sim=995, rng=3, n_jobs=n) for n in (1, 2)]
    assert same(*fits)
    assert not same(fits[0], plain.down_model().fit(method=method, n_sim=995, rng=4))


def test_processes_and_threads_give_the_serial_result(serial, tmp_path):
    assert same(notebook_model(tmp_path).fit(GRID, n_sim=205, rng=7, n_jobs=2), serial)
    with cf.ThreadPoolExecutor(2) as pool:
        assert same(Wave(DATA).fit(GRID, n_sim=205, rng=7, executor=pool), serial)


@pytest.mark.slow
def test_a_process_pool_even_if_it_breaks(serial, tmp_path):
    with cf.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert same(notebook_model(tmp_path).fit(GRID, n_sim=205, rng=7, executor=pool), serial)
        assert arrived_once(tmp_path)
        with pytest.warns(tohm.WorkerLostWarning):
            res = notebook_model(tmp_path, fatal=True).fit(GRID, n_sim=205, rng=7, executor=pool)
    assert same(res, serial)


def test_a_worker_without_the_file_is_sent_the_work():
    with cf.ThreadPoolExecutor(1) as pool:
        backend = executors.ProcessBackend(lambda task: 2 * task.count, pool)
        backend.source.unlink()
        tasks = [executors.Task("null", block=0, count=count) for count in (1, 2, 3)]
        assert list(backend.map(tasks)) == [2, 4, 6]
        backend.close()


@pytest.mark.slow
def test_a_dask_cluster_even_if_it_loses_a_worker(serial, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert same(notebook_model(tmp_path).fit(GRID, n_sim=205, rng=7, executor=client), serial)
        assert arrived_once(tmp_path)
        res = notebook_model(tmp_path, fatal=True).fit(GRID, n_sim=205, rng=7, executor=client)
    assert (tmp_path / "killed").exists() and same(res, serial)


class Counting(Wave):
    calls, stop = 0, None

    def simulate(self, params, rng):
        self.calls += 1
        if self.calls == self.stop:
            raise KeyboardInterrupt
        return super().simulate(params, rng)


@pytest.mark.parametrize("seed", [7, None])
def test_a_run_resumes_after_ctrl_c(seed, serial, tmp_path):
    model, path = Counting(DATA), tmp_path / "run"
    model.stop = 125
    with pytest.raises(KeyboardInterrupt):
        model.fit(GRID, n_sim=205, rng=7, checkpoint=path)
    model = Counting(DATA)
    assert same(model.fit(GRID, n_sim=205, rng=seed, checkpoint=path), serial)
    assert model.calls == 205 - 120 + 1  # one more identifies the model
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_importance_sampling_resumes(tmp_path):
    options = {"method": "importance", "rng": 1}
    model = Counting(DATA)
    whole = model.fit(GRID, **options)
    model.calls, model.stop = 0, model.calls - 3
    with pytest.raises(KeyboardInterrupt):
        model.fit(GRID, checkpoint=tmp_path / "run", **options)
    assert same(model.fit(GRID, checkpoint=tmp_path / "run", **options), whole)


SLOW = """
import sys, time
from tests.runtime.test_runner import DATA, GRID, Wave
class Slow(Wave):
    def simulate(self, params, rng):
        time.sleep(0.05)
        return super().simulate(params, rng)
Slow(DATA).fit(GRID, n_sim=205, rng=7, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_run_resumes_after_a_kill(serial, tmp_path):
    path, root = tmp_path / "run", Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", SLOW, path], cwd=root) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 1200):
            time.sleep(0.05)
        process.send_signal(signal.SIGKILL)
    model = Counting(DATA)
    assert same(model.fit(GRID, n_sim=205, rng=7, checkpoint=path), serial)
    assert 1 < model.calls < 205


class Wider(Wave):
    def simulate(self, params, rng):
        return 2 * super().simulate(params, rng)


def test_a_checkpoint_of_something_else_is_refused_and_kept(serial, tmp_path):
    path, options = tmp_path / "run", {"grid": GRID, "n_sim": 20, "rng": 7}
    Wave(DATA).fit(checkpoint=path, **options)
    before = path.read_bytes()
    for model, change, message in [
        (Wave(DATA + 1e-9), {}, "data"),
        (Wider(DATA), {}, "model"),
        (Wave(DATA), {"rng": 8}, "rng"),
        (Wave(DATA), {"n_sim": 30}, "n_sim"),
        (Wave(DATA), {"method": "mc"}, "method"),
        (Wave(DATA), {"grid": {"frequency": [0.3, 0.31]}}, "grid"),
    ]:
        with pytest.raises(ValueError, match=f"settings: .*{message}"):
            model.fit(checkpoint=path, **options | change)
    assert path.read_bytes() == before
    serial.save(path)
    with pytest.raises(ValueError, match="not a checkpoint"):
        Wave(DATA).fit(checkpoint=path, **options)


def test_batch_jobs_merge(tmp_path):
    model = plain.down_model()
    for seed in (1, 2):
        model.simulate_null(n_sim=60, rng=seed).save(tmp_path / f"{seed}")
    parts = [tohm.load(tmp_path / f"{seed}") for seed in (1, 2)]
    res = model.fit(null=tohm.merge(parts), thresholds=[1])
    each = [model.fit(n_sim=60, rng=seed, thresholds=[1]) for seed in (1, 2)]
    assert res.null_maxima.tolist() == [*each[0].null_maxima, *each[1].null_maxima]
    assert res.lkc == pytest.approx((each[0].lkc + each[1].lkc) / 2)
    with pytest.raises(ValueError, match="seed 1 is repeated"):
        tohm.merge([tohm.merge(parts), model.simulate_null(n_sim=20, rng=1)])
    with pytest.raises(ValueError, match="grid"):
        model.fit(plain.DOWN_GRID, null=parts[0])
    with pytest.raises(ValueError, match="law"):
        tohm.merge([parts[0], plain.down_model("less").simulate_null(n_sim=20, rng=3)])


def test_progress_is_quiet_unless_asked_for(capsys):
    plain.down_model().fit(n_sim=20, rng=0)
    assert capsys.readouterr() == ("", "")
    plain.down_model().fit(n_sim=20, rng=0, progress=True)
    assert "replicates" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "exact"}, ValueError, "method"),
        ({"simulate": "wild"}, ValueError, "simulate"),
        ({"n_sim": 1}, ValueError, "n_sim"),
        ({"n_sim": 10**9}, ValueError, "limits.replicates"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"executor": 2}, TypeError, "executor"),
        ({"nsim": 10}, TypeError, "nsim"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        plain.down_model().fit(**options)


def test_an_adaptive_dask_cluster_with_no_workers_yet(serial):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(n_workers=0, processes=False, **options) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert same(Wave(DATA).fit(GRID, n_sim=205, rng=7, executor=client), serial)


class Scratch(Wave):
    """Works in an array of its own, which is large enough for joblib to map it."""

    def __init__(self, data):
        super().__init__(data)
        self.work = np.empty(200_000)

    def loglike(self, params, theta, data):
        self.work[:100] = data - self.mean(params, theta)
        time.sleep(0)  # lets another thread in
        return -0.5 * self.work[:100] ** 2


@pytest.mark.slow
def test_a_model_may_write_to_its_own_arrays():
    expected = Wave(DATA).fit(GRID, n_sim=40, rng=7)
    assert same(Scratch(DATA).fit(GRID, n_sim=40, rng=7, n_jobs=2), expected)
    with cf.ThreadPoolExecutor(4) as pool:
        assert same(Scratch(DATA).fit(GRID, n_sim=40, rng=7, executor=pool), expected)


def test_simulations_merge_across_rounding_but_not_across_grids(rng):
    y = rng.gamma(3, 2, 50)
    models = [tohm.NonNestedMixture(y * (1 + k * 2.3e-16), "gamma", "lognormal") for k in range(5)]
    parts = [model.simulate_null(n_sim=2, rng=k) for k, model in enumerate(models)]
    assert len({part.identity["grid"] for part in parts}) > 1
    assert tohm.merge(parts).n_sim == 10
    grid = models[0].default_grid()
    for other in (
        tohm.Grid(grid.axes | {"mu": grid.axes["mu"] + 1e-7}, grid.mask),
        tohm.Grid(grid.axes, grid.mask, periodic=["mu"]),
    ):
        with pytest.raises(ValueError, match="grid differ"):
            tohm.merge([parts[0], models[0].simulate_null(other, n_sim=2, rng=9)])
