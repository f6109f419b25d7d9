import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, ROOT, flat, normal, random_params, sparse_params

import thermojax as tj
from thermojax.data import Column, Preprocessing, Schema

pytestmark = pytest.mark.quick

COMPUTER = tj.Computer(
    random_params(),
    2,
    tj.Physics(j2=[1, -1, 2, 0.5], j4=0.5, kT=0.25, mobility=2.0),
    tj.Clock(0.3, 0.002),
    Preprocessing([1.0, 2.0, 3.0], 4.0, 5.0),
    schema=Schema(3, ("café", "=1+1"), None, ("a", "b", "c"), ("kind",), (3,)),
    training={"method": "none", "heat": 1.5},
)
COLUMNS = Column("id", "unused"), Column("site", "category", ("a", "b")), Column("age", fill=2.5)
WITH_EVERYTHING = tj.Computer(
    sparse_params(),
    2,
    tj.Physics(j3=0.5, mass=0.01, injected_kT=2.0),
    schema=Schema(3, ("no", "yes"), input_names=("site=a", "site=b", "age"), columns=COLUMNS),
    fade=((0, 0), (0.5, 1), (1, 1)),
    softmax_scales=(2.0, 3.0),
)


def assert_same(a, b):
    np.testing.assert_array_equal(flat((a.params, a.physics)), flat((b.params, b.physics)))
    np.testing.assert_array_equal(a.inputs(normal(2, 3)), b.inputs(normal(2, 3)))
    assert (a.outputs, a.clock, a.schema, a.training) == (b.outputs, b.clock, b.schema, b.training)
    assert (a.fade, a.softmax_scales) == (b.fade, b.softmax_scales)
    assert jax.tree.structure(a.params) == jax.tree.structure(b.params)


def rewritten(path, arrays=(), **changes):
    tj.save(path, COMPUTER)
    stored = dict(np.load(path))
    meta = json.loads(stored.pop("meta").item()) | changes
    np.savez(path, **(stored | dict(arrays)), meta=json.dumps({k: v for k, v in meta.items() if v}))
    return path


@pytest.mark.slow
def test_a_format_1_file_opens_whole():
    assert_same(tj.load(ROOT / "tests" / "frozen" / "computer-1.npz"), COMPUTER)


def test_a_format_2_file_opens_whole_and_is_written_only_when_needed(tmp_path):
    assert_same(tj.load(ROOT / "tests" / "frozen" / "computer-2.npz"), WITH_EVERYTHING)
    for name in ("params", "physics", "schema", "fade"):
        computer = replace(
            tj.Computer(random_params(), 2), **{name: getattr(WITH_EVERYTHING, name)}
        )
        tj.save(tmp_path / "c.npz", computer)
        assert_same(tj.load(tmp_path / "c.npz"), computer)
        assert json.loads(str(np.load(tmp_path / "c.npz")["meta"]))["format_version"] == 2


def test_round_trip_and_numpy_alone_reads_it(tmp_path):
    tj.save(path := tmp_path / "new" / "c.npz", COMPUTER)
    assert_same(tj.load(path), COMPUTER)
    with np.load(path, allow_pickle=False) as file:
        assert set(file) == {"input_couplings", "couplings", "biases", "meta"}
        meta = json.loads(str(file["meta"]))
    assert (meta["format_version"], meta["outputs"]) == (1, 2)
    assert meta["clock"] == {"duration": 0.3, "dt": 0.002}
    assert meta["physics"] == {"j2": [1, -1, 2, 0.5], "j4": 0.5, "kT": 0.25, "mobility": 2}
    assert meta["preprocessing"] == {"mean": [1, 2, 3], "std": 4, "norm": 5}


def test_regression_and_custom_potentials_survive(tmp_path):
    computer = tj.Computer(
        random_params(), 2, tj.Physics(potential=jnp.cosh), readout=Preprocessing([1.0, 9.0], 3.0)
    )
    tj.save(path := tmp_path / "c.npz", computer)
    with pytest.raises(ValueError, match="own on-site potential"):
        tj.load(path)
    again = tj.load(path, potential=jnp.cosh)
    np.testing.assert_array_equal(again.predict(KEY, normal(3)), computer.predict(KEY, normal(3)))


def test_a_file_with_only_the_required_keys_opens(tmp_path):
    optional = dict.fromkeys(
        ["class_names", "input_names", "target_names", "target_columns", "training"]
    )
    assert tj.load(rewritten(tmp_path / "c.npz", **optional)).schema == Schema(3, ("0", "1"))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    tj.save(path := tmp_path / "c.npz", COMPUTER)

    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        tj.save(path, replace(COMPUTER, training={}))
    assert_same(tj.load(path), COMPUTER)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 5}, "version 5, newer.*upgrade"),
        ({"format_version": None}, "not a computer"),
        ({"clock": None}, "lacks 'clock'"),
        ({"outputs": 9}, "outputs must be"),
        ({"class_names": ["one"]}, "2 classes"),
        ({"preprocessing": {"mean": 0, "std": 0, "norm": None}}, "positive std"),
        ({"arrays": {"biases": np.full(4, np.nan)}}, "biases must be finite"),
        ({"arrays": {"biases": np.zeros(5)}}, "must have shapes"),
        ({"arrays": {"biases": np.array([print])}}, "pickled"),
    ],
)
def test_bad_files_are_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        tj.load(rewritten(tmp_path / "c.npz", **changes))


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(FileNotFoundError, match="mnist-paper"):
        tj.load("mnist-papr")


@pytest.mark.parametrize(
    "physics",
    [
        tj.Physics(kT=[1.0, 4.0, 0.0, 2.0]),
        tj.Physics(mass=[0.1, 0.0, 0.0, 0.2]),
        tj.Physics(injected_kT=[1.0, 0.0, 0.0, 2.0]),
    ],
)
def test_several_baths_and_mixed_inertia_take_format_3(tmp_path, physics):
    computer, path = replace(COMPUTER, physics=physics), tmp_path / "c.npz"
    generator = tj.Generator((tj.Stage(random_params(0), physics),), Preprocessing(), (2, 2))
    tj.save(path, computer)
    assert_same(tj.load(path), computer)
    assert json.loads(str(np.load(path)["meta"]))["format_version"] == 3
    tj.save(path, generator)
    assert tj.load(path).stages[0].physics == physics
    assert json.loads(str(np.load(path)["meta"]))["format_version"] == 3


def test_a_format_3_file_opens_whole():
    physics = tj.Physics(kT=1 + np.arange(26) / 10, mass=np.arange(26) % 2 / 100)
    frozen = tj.load(ROOT / "tests" / "frozen" / "computer-3.npz")
    assert_same(frozen, replace(WITH_EVERYTHING, physics=physics))
