import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
import rdata
from scipy import stats

from tohm import datasets
from tohm.datasets import maize as maize_module

TABLE = pd.DataFrame({"strain": [0.25, 0.5], "cstrength": [120.5, 300.125]})


def test_simulated_photons_follow_their_description():
    background = datasets.simulate_dark_matter(5000, 0, rng=0)
    radius = np.hypot(background.ra - 195, background.dec - 28)
    assert stats.kstest((radius / 30) ** 2, "uniform").pvalue > 0.01
    source = datasets.simulate_dark_matter(0, 5000, rng=0)
    assert stats.kstest(source.ra, "norm", (174.952, 0.5)).pvalue > 0.01
    assert len(datasets.simulate_dark_matter(rng=0)) == 139_965


def test_the_csv_and_rdata_files_agree(shared):
    table = datasets.load_maize(shared / "strength.RData")
    pd.testing.assert_frame_equal(table, datasets.load_maize(shared / "maize.csv"))
    assert (
        hashlib.sha256((shared / "strength.RData").read_bytes()).hexdigest() == maize_module.SHA256
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16", "sep": "\t"},
        {"sep": ";", "decimal": ","},
    ],
)
def test_csv_files_as_spreadsheets_save_them(options, tmp_path):
    TABLE.to_csv(tmp_path / "maize.csv", **options)
    pd.testing.assert_frame_equal(datasets.load_maize(tmp_path / "maize.csv"), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "cstrength"),
        ("cstrength\n1\nheavy\n", "'heavy'"),
        ("strain,cstrength\n0,25,120,5\n", "more fields"),
    ],
)
def test_bad_files_are_named(text, message, tmp_path):
    (tmp_path / "maize.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        datasets.load_maize(tmp_path / "maize.csv")


def test_nothing_is_downloaded_unasked():
    with pytest.raises(ValueError, match="download=True"):
        datasets.load_maize()


def test_a_download_is_checked(tmp_path, monkeypatch):
    rdata.write_rda(tmp_path / "served.RData", {"strength": TABLE})
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(
            maize_module, "URL", f"http://127.0.0.1:{server.server_port}/served.RData"
        )
        target = tmp_path / "kept.RData"
        try:
            with pytest.raises(ValueError, match="SHA256"):
                datasets.load_maize(target, download=True)
            assert not target.exists()
            digest = hashlib.sha256((tmp_path / "served.RData").read_bytes()).hexdigest()
            monkeypatch.setattr(maize_module, "SHA256", digest)
            pd.testing.assert_frame_equal(datasets.load_maize(target, download=True), TABLE)
        finally:
            server.shutdown()
