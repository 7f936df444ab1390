"""Files that the release wrote in format version 2; tests/released.py says how."""

import json
import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tohm
from tests.released import CASES_V2, IMPORTANCE, SEQUENCES, scans, shown
from tohm.results import storage

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")

ARCHIVE = Path(__file__).parent / "files" / "searches-v2.zip"
with zipfile.ZipFile(ARCHIVE) as _archive:
    SAVED = [name for name in _archive.namelist() if name.endswith((".result", ".sequence"))]

#: The release gave the global p-value to each of several changed coefficients, and these files now
#: show each its own. tests/results/test_changed_coefficients.py checks those.
CORRECTED_COEFFICIENTS = ("changes", "ar-changes")
#: New fits agree with stored ones only to the tolerance of their optimisers.
REFIT = {"rtol": 1e-4, "atol": 1e-4}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("version-2")
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder)
    return folder


def contents(path):
    """The header and the arrays of a file, read without tohm."""
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").tobytes()), arrays


def nested_keys(value, prefix=""):
    """The path of every key in some JSON."""
    keys = set()
    if isinstance(value, dict):
        for key, item in value.items():
            keys |= {f"{prefix}/{key}"} | nested_keys(item, f"{prefix}/{key}")
    elif isinstance(value, list):
        for item in value:
            keys |= nested_keys(item, prefix)
    return keys


def to_round_off(cell):
    """A word as it is, or a number with a tolerance for the rounding of other processors."""
    if isinstance(cell, str):
        return cell
    # Versions of SciPy agree on the quantiles of Student's t to only about nine digits.
    return pytest.approx(cell, rel=1e-7, abs=0, nan_ok=True)


def without_pvalues_above_one(words):
    """A summary of the release, with words in place of an expected EC that is no probability."""
    text = " ".join(words)
    return re.sub(r"(Raw EC estimate|EC of the grid) [1-9]\.\d+ \S+", r"\1 above 1", text).split()


def stored_keys(path):
    header, arrays = contents(path)
    return nested_keys(header, "header") | set(arrays)


def assert_saves_the_same_keys(saveable, released, tmp_path):
    saveable.save(tmp_path / "today")
    assert stored_keys(tmp_path / "today") >= stored_keys(released)  # later versions add some


def copied_checkpoint(folder, name, tmp_path):
    """A copy to resume from, with those of any later tests."""
    for path in folder.glob(f"{name}.checkpoint*"):
        shutil.copy(path, tmp_path)
    return tmp_path / f"{name}.checkpoint"


def assert_resumed(resumed, whole, checkpoint):
    """The fit kept the checkpoint's replicates as they were, and drew the rest as the release."""
    kept = contents(checkpoint)[1]["null/maxima"]
    np.testing.assert_array_equal(resumed.null_maxima[: len(kept)], kept)
    np.testing.assert_allclose(resumed.null_maxima, whole.null_maxima, **REFIT)
    np.testing.assert_allclose(resumed.field, whole.field, **REFIT)


@pytest.mark.parametrize("name", SAVED)
def test_a_result_shows_what_it_did_in_the_release(name, folder):
    expected = json.loads((folder / name).with_suffix(".shown").read_text())
    assert "summary" in expected
    for request, answer in shown(tohm.load(folder / name), expected).items():
        released = expected[request]
        if request == "summary":
            released = without_pvalues_above_one(released)
            # The notes of the refined fit, which the release left out, come last.
            answer = re.sub(r"\[\d+\] Refined: .* ", "", " ".join(answer)).split()
        if request.endswith("summary") and name.startswith(CORRECTED_COEFFICIENTS):
            answer = answer[: answer.index("Place:" if "refined" in request else "coef")]
            released = released[: len(answer)]
        assert answer == [to_round_off(cell) for cell in released], request


@pytest.mark.parametrize("name", SAVED)
def test_a_result_is_saved_again_without_loss(name, folder, tmp_path):
    tohm.load(folder / name).save(tmp_path / name)
    header, arrays = contents(tmp_path / name)
    released_header, released_arrays = contents(folder / name)
    np.testing.assert_equal(header | {"version": 2}, released_header)
    np.testing.assert_equal(arrays, released_arrays)


@pytest.mark.parametrize("name", CASES_V2)
def test_a_checkpoint_resumes_and_its_result_has_the_same_keys(name, folder, tmp_path):
    model, options = CASES_V2[name]()
    whole = tohm.load(folder / f"{name}.result")
    checkpoint = copied_checkpoint(folder, name, tmp_path)
    assert 0 < len(contents(checkpoint)[1]["null/maxima"]) < whole.n_sim

    resumed = model.fit(n_sim=whole.n_sim, checkpoint=checkpoint, **options)
    assert_resumed(resumed, whole, folder / checkpoint.name)
    assert stored_keys(checkpoint) >= stored_keys(folder / checkpoint.name)
    assert_saves_the_same_keys(resumed, folder / f"{name}.result", tmp_path)


@pytest.mark.parametrize("name", CASES_V2)
def test_a_simulation_merges_and_serves_a_fit(name, folder, tmp_path):
    model, options = CASES_V2[name]()
    old = tohm.load(folder / f"{name}.simulation")
    new = model.simulate_null(n_sim=2, rng=2, **options)
    assert tohm.merge([new, old]).n_sim == old.n_sim + 2

    # A merged simulation has the identity of its first part, so the fit examines the old one.
    res = model.fit(options.get("grid"), method="mc", null=tohm.merge([old, new]))
    # Where the statistic has been revised, only its first form may be pooled with the old file.
    comparable = new.first_revision or new
    assert res.null_maxima.tolist() == [*old.maxima, *comparable.maxima]
    assert_saves_the_same_keys(new, folder / f"{name}.simulation", tmp_path)


@pytest.mark.parametrize("name", IMPORTANCE)
def test_importance_sampling_resumes(name, folder, tmp_path):
    model, options = CASES_V2[name]()
    checkpoint = copied_checkpoint(folder, f"{name}-importance", tmp_path)
    kept = contents(checkpoint)[1]["importance/log_weights"]

    resumed = model.fit(method="importance", n_sim=30, checkpoint=checkpoint, **options)
    log_weights = contents(checkpoint)[1]["importance/log_weights"]
    assert 0 < len(kept) < len(log_weights)
    np.testing.assert_array_equal(log_weights[: len(kept)], kept)
    whole = tohm.load(folder / f"{name}-importance.result")
    assert resumed.log_pvalue == pytest.approx(whole.log_pvalue, abs=1e-3)


@pytest.mark.parametrize("name", SEQUENCES)
def test_a_sequence_resumes_from_its_numbered_checkpoints(name, folder, tmp_path):
    whole = tohm.load(folder / f"{name}.sequence")
    checkpoint = copied_checkpoint(folder, name, tmp_path)
    released = sorted(folder.glob(f"{name}.checkpoint*"))

    # Without `rng` each test must take the seed of its own checkpoint.
    resumed = SEQUENCES[name]().fit_sequential(n_sim=20, checkpoint=checkpoint)
    assert len(resumed.steps) == len(whole.steps) == len(released) == 3
    for step, whole_step, path in zip(resumed.steps, whole.steps, released):
        assert_resumed(step, whole_step, path)
    np.testing.assert_allclose(resumed.refined.params, whole.refined.params, **REFIT)
    assert_saves_the_same_keys(resumed, folder / f"{name}.sequence", tmp_path)


@pytest.mark.parametrize("name", SEQUENCES)
def test_a_simulation_serves_the_first_test_of_a_sequence(name, folder):
    null = tohm.load(folder / f"{name}.simulation")
    found = SEQUENCES[name]().fit_sequential(max_effects=1, null=null)
    assert found.steps[0].null_maxima.tolist() == null.maxima.tolist()


def test_scans_are_saved_with_the_same_keys(folder, tmp_path):
    for name, res in scans().items():
        assert_saves_the_same_keys(res, folder / f"{name}.result", tmp_path)


def test_the_files_hold_every_law(folder):
    results = [name for name in SAVED if name.endswith(".result")]
    assert {contents(folder / name)[0]["law"]["name"] for name in results} == set(storage.LAWS)


def test_every_warning_class_is_stored_under_its_public_name():
    public = {name: getattr(tohm, name) for name in tohm.__all__ if name.endswith("Warning")}
    assert public == storage.WARNINGS


@pytest.mark.parametrize("name", ["hac", "hac-limit"])
def test_old_replicates_calibrate_only_the_old_statistic(name, folder, tmp_path):
    model, options = CASES_V2[name]()
    grid = options.get("grid")
    released = tohm.load(folder / f"{name}.result")
    old = tohm.load(folder / f"{name}.simulation")
    model.simulate_null(n_sim=2, rng=2, **options).save(tmp_path / "new")
    new = tohm.load(tmp_path / "new")

    for null in (old, tohm.merge([new, old])):
        res = model.fit(grid, method="mc", null=null)
        np.testing.assert_allclose(res.field, released.field, **REFIT)
        assert "has more power" in " ".join(res.notes)

    both_new = tohm.merge([new, model.simulate_null(n_sim=3, rng=3, **options)])
    res = model.fit(grid, method="mc", null=both_new)
    np.testing.assert_allclose(res.field, model.scan(grid))
    assert res.statistic != pytest.approx(released.statistic, rel=0.01)
    assert "has more power" not in " ".join(res.notes)
    assert tohm.merge([old, both_new]).n_sim == old.n_sim + 5

    with pytest.raises(ValueError, match="has been revised"):
        tohm.merge([old, replace(new, first_revision=None)])
