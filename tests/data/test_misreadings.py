"""Ordinary files that could be misread in silence."""

import bz2
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import KEY
from PIL import Image

import thermojax as tj
from thermojax.data import Dataset, Preprocessing, load
from thermojax.data.pictures import in_grey

NUMBERS = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)).round(3), columns=["a", "b"])
ARFF = "@RELATION r % x\n@attribute 'a b' real % cm\n@attribute v {NA,hid,hId,'5 %'}\n"
ARFF += "@attribute class {x,X1,x1}\n@data\n"


def text(tmp_path, content, name="t.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(tmp_path / name, **options)


def test_every_short_later_file_keeps_its_first_row(tmp_path):
    doors, sizes = ("2", "3", "4", "5more"), ("low", "high", "target")
    rows = [f"{doors[i % 4]},{sizes[i % 3]}" for i in range(3, 63)]
    whole = text(tmp_path, "".join(f"{r},{'pq'[i // 30]}\n" for i, r in enumerate(rows)), label=3)
    assert len(whole) == 60
    for picks in np.random.default_rng(0).integers(60, size=(40, 3)):
        later = "\n".join(rows[i] for i in picks)
        got = text(tmp_path, later, like=whole.schema, labelled=False)
        np.testing.assert_array_equal(got.inputs, whole.inputs[picks])


def picture(path, pixels=None, kind="PNG"):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full((8, 8), 90, np.uint8) if pixels is None else pixels).save(path, kind)


def test_pictures_are_found_at_any_depth_and_others_are_counted(tmp_path):
    for name in ("cat/a.png", "dog/a.jfif", "dog/more/b.PNG", "fox/monday/am/a.pbm"):
        picture(tmp_path / "pets" / name)
    (tmp_path / "pets/fox/loop").symlink_to(tmp_path / "pets")
    (tmp_path / "pets/cat/b.heic").write_bytes(b"")
    with pytest.warns(UserWarning, match=r"another kind, like b.heic: 1"):
        dataset = load(tmp_path)
    assert dataset.schema.class_names == ("cat", "dog", "fox")
    assert dataset.targets.tolist() == [0, 1, 1, 2]


def test_deep_pictures_keep_their_levels_whatever_is_beside_them(tmp_path):
    ramp = np.arange(64, dtype=np.uint16).reshape(8, 8)
    picture(tmp_path / "dim/p.tif", ramp, "TIFF")
    picture(tmp_path / "bright/p.png", 1000 * ramp)
    both = load(tmp_path)
    np.testing.assert_allclose(both.inputs, np.outer([1000, 1], ramp) / 257, rtol=1e-5)
    alone = load(tmp_path / "dim/p.tif", like=both.schema, labelled=False)
    np.testing.assert_array_equal(alone.inputs[0], both.inputs[1])


def test_colour_turns_grey():
    colours = np.tile(np.uint8([255, 0, 100]), (2, 5, 6, 1))
    for pixels in (colours, colours.transpose(0, 3, 1, 2)):
        grey = in_grey(Dataset.from_arrays(pixels))
        assert (grey.schema.image_shape, round(float(grey.inputs[1, 7]))) == ((5, 6), 88)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.txt", "+1 1:0.5 2:-1.5\n-1 1:0 3:2\n", "LIBSVM"),
        ("a.csv.zip", b"PK\x03\x04rest", "zip archive"),
        ("a.csv.bz2", bz2.compress(b"a,b\n1,2\n"), "compressed archive"),
        ("a.jsonl", '{"a": 1, "b": 2}\n', "JSON"),
        ("a.h5", b"\x89HDF\r\n", "HDF5"),
        ("a.arff", "@relation r\n@attribute s relational\n@data\n", "a table in each cell"),
        ("a.arff", ARFF + "1,hid,y\n", "row 6: 'y' is not among"),
    ],
)
def test_what_cannot_be_read_is_called_by_its_name(tmp_path, name, content, kind):
    with pytest.raises(ValueError, match=kind):
        text(tmp_path, content, name)


def test_the_rest_of_arffs_syntax(tmp_path):
    rows = "1.5,NA,x % checked\n2,hid,X1,{0.5}\n%\n3\thId\tx1\n? '5 %' x\n{0 5, 2 x1}, {2}\n"
    with pytest.warns(UserWarning, match="weights are left out"):
        got = text(tmp_path, ARFF + rows, "t.arff")
    assert got.schema.columns[1].categories == ("5 %", "NA", "hId", "hid")
    assert got.inputs[:, 0].tolist() == [1.5, 2, 3, 2.5, 5]
    assert got.inputs[:, 2:].argmax(axis=1).tolist() == [1, 3, 2, 0, 1]
    assert [got.schema.class_names[i] for i in got.targets] == ["x", "X1", "x1", "x", "x1"]


def test_a_frame_is_read_by_the_types_that_it_declares():
    frame = pd.DataFrame({"code": pd.Categorical(np.arange(600) % 150), "zone": ["NA", "EU"] * 300})
    frame["wait"] = pd.to_timedelta(np.arange(600) % 7, "min")
    with pytest.warns(UserWarning, match="unknown"):  # beyond the hundred commonest
        code, zone, wait = Dataset.from_arrays(frame).schema.columns
    assert (code.kind, zone.categories, wait.kind, wait.fill) == (
        "category",
        ("EU", "NA"),
        "number",
        180,
    )
    coded = pl.DataFrame({"c": pl.Series(["10", "20"] * 5, dtype=pl.Categorical)})
    assert Dataset.from_arrays(coded).schema.columns[0].categories == ("10", "20")
    assert load(NUMBERS.assign(label=["NA", "EU"] * 20)).schema.class_names == ("EU", "NA")


def test_a_numeric_frame_is_a_table_too():
    with pytest.warns(UserWarning, match="'Id'.* numbers the rows"):
        dataset = Dataset.from_arrays(NUMBERS.assign(Id=range(40)), np.arange(40) // 20)
    np.testing.assert_array_equal(dataset.inputs, NUMBERS)


def test_amounts_are_not_quietly_classes_and_words_are_no_amounts():
    with pytest.warns(UserWarning, match="40 classes.*--regression"):
        load(NUMBERS.assign(price=3000 + np.arange(40) ** 2), label="price")
    with warnings.catch_warnings(action="error"):
        Dataset.from_arrays(NUMBERS, np.arange(40) % 20)
    birds = pd.DataFrame({"species": ["gull", "tern"] * 20, **NUMBERS})
    assert load(birds, regression=True).schema.target_names == ("b",)


def test_counts_with_one_word_can_be_kept_as_categories(tmp_path):
    cars = NUMBERS.assign(engine=["4", "6", "8"] * 13 + ["rotary"], label=[0, 1] * 20)
    with pytest.raises(ValueError, match=r"'rotary' is not a number.*--keep"):
        text(tmp_path, cars.to_csv(index=False))
    kept = load(tmp_path / "t.csv", keep="engine").schema.columns[2]
    assert kept.categories == ("4", "6", "8", "rotary")


def test_old_months_qmnist_and_a_sheet_of_notes(tmp_path):
    months = text(tmp_path, "month,n\n1850-01,1.5\n1850-03,2.5\n", regression=True)
    assert np.diff(months.inputs[:, 0]).tolist() == [59]
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        pd.DataFrame(["About", "Spring"]).to_excel(book, sheet_name="Notes", index=False)
        NUMBERS.assign(label=[0, 1] * 20).to_excel(book, sheet_name="Data", index=False)
    with pytest.warns(UserWarning, match="2 sheets: reading 'Data'"):
        np.testing.assert_allclose(load(tmp_path / "b.xlsx").inputs, NUMBERS)
    labels = np.r_[0xC02, 2, 8, 7, [300] * 7, 3, [300] * 7].astype(">i4")
    (tmp_path / "q-train-labels-idx2-int").write_bytes(labels.tobytes())
    images = np.array([0x803, 2, 2, 2], ">i4").tobytes() + bytes(8)
    assert text(tmp_path, images, "q-train-images-idx3-ubyte").schema.class_names == ("3", "7")


def test_heavy_tails_are_bent_and_a_file_says_how(tmp_path):
    z = np.random.default_rng(0).normal(size=(2000, 5))
    raw = np.c_[
        np.exp(3 * z[:, 0]), 7 - np.exp(3 * z[:, 1]), np.sinh(3 * z[:, 2]), z[:, 3], z[:, 4] > 2
    ]
    computer = tj.recipes.untrained(Dataset.from_arrays(raw, z[:, 0] > 0), 2)
    tj.save(tmp_path / "c.npz", computer)
    scaling, plain = tj.load(tmp_path / "c.npz").preprocessing, Preprocessing.fit(raw)(raw)
    assert (scaling.knee > 0).tolist() == [True, True, True, False, False]
    for inputs, kept in ((scaling(raw), True), (plain, False)):
        likeness = np.abs(np.diag(np.corrcoef(inputs.T, z.T)[:3, 5:8]))
        assert ((likeness > 0.95) == kept).all()
    np.testing.assert_array_equal(scaling(raw), computer.inputs(raw))
    np.testing.assert_allclose(scaling.invert(scaling(raw)), raw, rtol=1e-4, atol=1e-5)
    assert '"format_version": 3' in str(np.load(tmp_path / "c.npz")["meta"])


@pytest.mark.slow
def test_a_report_shows_the_baseline_and_a_wild_cell_is_named(tmp_path, command):
    NUMBERS.assign(label=["well"] * 37 + ["ill"] * 3).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    blank = tj.recipes.untrained(dataset := load(path), 2)
    params = tj.Params(np.full((2, 4), 10.0), blank.params.couplings, np.array([0, 0, 99.0, -99]))
    tj.save(tmp_path / "c.npz", computer := replace(blank, params=params))
    result = tj.evaluate(KEY, computer, dataset)
    assert (result["top1"], result["baseline"], result["recall"]) == (0.925, 0.925, [0, 1])
    report = command("evaluate", tmp_path / "c.npz", path)
    assert "92.50%, by always guessing" in report
    assert "'ill' 0.0% of 3" in report
    path.write_text("a,b\n0.1,0.2\n0.3,999\n")
    assert "row 2 has a value of 'b'" in command("predict", tmp_path / "c.npz", path, status=1)
