import hashlib
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.errors import ModelError
from estimators.estimator import Estimator
from estimators.model import Part
from estimators.models.store import load_model, save_model
from tests.estimators.runs import estimate


@pytest.fixture
def folder(model_dir, tmp_path):
    return Path(shutil.copytree(model_dir, tmp_path / "model"))


def rewrite(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


def test_a_loaded_model_is_the_saved_one(model, folder):
    loaded = load_model(folder)
    assert (loaded.fingerprint, loaded.envelope) == (model.fingerprint, model.envelope)
    assert loaded.part("circuit").settings == model.part("circuit").settings


def test_a_newer_format_is_refused_by_name(folder):
    (folder / "manifest.json").write_text('{"format": "cellgauge-model", "format_version": 2}')
    with pytest.raises(ModelError, match=r"version 2.*upgrade"):
        load_model(folder)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda folder: shutil.rmtree(folder), "no such folder"),
        (lambda folder: (folder / "manifest.json").unlink(), "no manifest.json"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "manifest.json is damaged"),
        (lambda folder: (folder / "circuit.npz").unlink(), "circuit.npz is damaged"),
        (lambda folder: (folder / "circuit.npz").write_bytes(b"PK"), "checksum"),
        (lambda folder: rewrite(folder, lambda manifest: manifest.update(capacity_ah=0)), "capacity"),
        (
            lambda folder: rewrite(folder, lambda m: m["parts"].update({"../x": m["parts"]["ekf"]})),
            "cannot name a part",
        ),
    ],
)
def test_damage_is_named(folder, damage, cause):
    damage(folder)
    with pytest.raises(ModelError, match=cause):
        load_model(folder)


def test_a_pickle_is_never_loaded(folder):
    buffer = io.BytesIO()
    np.savez(buffer, table=np.array([{"an": "object"}]))
    (folder / "circuit.npz").write_bytes(buffer.getvalue())
    rewrite(folder, lambda m: m["parts"]["circuit"].update(sha256=hashlib.sha256(buffer.getvalue()).hexdigest()))
    with pytest.raises(ModelError, match="allow_pickle"):
        load_model(folder)


def test_an_array_of_the_wrong_shape_never_reaches_a_compiled_loop(model):
    circuit = model.part("circuit")
    short = Part(circuit.settings, {**circuit.arrays, "table": circuit.arrays["table"][:, :10]})
    with pytest.raises(ModelError, match="'table' has shape"):
        Estimator(model.with_part("circuit", short))


def test_an_estimator_that_was_not_fitted_is_named(model):
    with pytest.raises(ModelError, match="not fitted for 'xgboost'"):
        Estimator(model, "xgboost")


def leaves(node):
    for key, value in node.items():
        yield node, key
        if isinstance(value, dict):
            yield from leaves(value)


@given(data=st.data())
def test_a_fuzzed_manifest_is_refused_or_works(model_dir, tmp_path_factory, drive, data):
    folder = Path(shutil.copytree(model_dir, tmp_path_factory.mktemp("fuzz") / "model"))

    def change(manifest):
        places = list(leaves(manifest))
        node, key = places[data.draw(st.integers(0, len(places) - 1))]
        node[key] = data.draw(
            st.none() | st.floats() | st.integers() | st.text(max_size=5) | st.just({}) | st.just([1])
        )

    rewrite(folder, change)
    try:
        estimates = estimate(Estimator(load_model(folder)), drive[:50])
    except ModelError:
        return
    assert np.isfinite(estimates.soc).all()
    assert np.isfinite(estimates.soc_std).all()


@given(place=st.floats(0, 1, exclude_max=True), byte=st.integers(1, 255))
def test_a_fuzzed_array_file_with_a_true_checksum_is_refused_or_whole(model, model_dir, tmp_path_factory, place, byte):
    folder = Path(shutil.copytree(model_dir, tmp_path_factory.mktemp("fuzz") / "model"))
    content = bytearray((folder / "circuit.npz").read_bytes())
    content[int(place * len(content))] ^= byte
    (folder / "circuit.npz").write_bytes(content)
    rewrite(folder, lambda m: m["parts"]["circuit"].update(sha256=hashlib.sha256(content).hexdigest()))
    try:
        table = load_model(folder).part("circuit").array("table", None, None, None)
    except ModelError:
        return
    np.testing.assert_array_equal(table, model.part("circuit").arrays["table"])


def test_saving_replaces_a_model_and_nothing_else(model, folder):
    save_model(model.with_part("extra", Part({"a": 1})), folder)
    assert "extra" in load_model(folder).parts
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(ModelError, match=r"notes\.txt"):
        save_model(model, folder)
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_failed_save_leaves_the_earlier_model_whole(model, folder):
    with pytest.raises(ModelError, match="cannot name a part"):
        save_model(model.with_part("no/name", Part()), folder)
    assert load_model(folder).fingerprint == model.fingerprint
    assert [path.name for path in folder.parent.iterdir()] == ["model"]
