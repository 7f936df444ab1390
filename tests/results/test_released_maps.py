"""Runs that the release stored of maps whose nulls are hard to fit; tests/released.py says how."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import tohm
from tests.released import BRIGHT_MAPS, BRIGHT_OPTIONS
from tohm.runtime import archive

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")


@pytest.fixture
def folder(tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / "files" / "maps-v2.zip") as stored:
        stored.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", BRIGHT_MAPS)
def test_a_simulation_merges(name, folder):
    old = tohm.load(folder / f"{name}.simulation")
    new = tohm.DarkMatterMixture(**BRIGHT_MAPS[name]).simulate_null(**BRIGHT_OPTIONS | {"rng": 2})
    assert tohm.merge([old, new]).maxima.tolist() == [*old.maxima, *new.maxima]


@pytest.mark.parametrize("name", BRIGHT_MAPS)
def test_a_sequence_resumes(name, folder):
    kept = archive.read(folder / f"{name}.checkpoint.2")[1]["null/maxima"]
    found = tohm.DarkMatterMixture(**BRIGHT_MAPS[name]).fit_sequential(
        max_effects=2, checkpoint=folder / f"{name}.checkpoint", **BRIGHT_OPTIONS
    )
    np.testing.assert_array_equal(found.steps[1].null_maxima, kept)


@pytest.mark.parametrize("first_test_is_stored", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {"psf": 0.152},
        {"profile": tohm.King(1.75)},
        {"background": tohm.LogPolynomial(3)},
        {"sim_size": 1500},
        {"events": BRIGHT_MAPS["king-at-the-edge"]["events"][1:]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_run_of_another_model_is_refused(change, first_test_is_stored, folder):
    checkpoint = folder / "king-at-the-edge.checkpoint"
    if not first_test_is_stored:
        checkpoint.unlink()
    model = tohm.DarkMatterMixture(**BRIGHT_MAPS["king-at-the-edge"] | change)
    with pytest.raises(ValueError, match="comes from other data or settings"):
        model.fit_sequential(max_effects=2, checkpoint=checkpoint, **BRIGHT_OPTIONS)
