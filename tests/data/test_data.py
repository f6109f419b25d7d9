import gzip
import io
import struct
import subprocess
import sys
import zipfile
from importlib.util import find_spec

import numpy as np
import pytest
from helpers import KEY
from PIL import Image, ImageDraw, ImageOps

import thermojax as tj
from thermojax import data
from thermojax.data.idx import to_idx

IMAGES = np.random.default_rng(0).integers(0, 256, (6, 5, 4), np.uint8)
LABELS = np.array([1, 2, 3, 1, 2, 3], np.uint8)


def check(dataset, rows=slice(None)):
    np.testing.assert_allclose(dataset.inputs, IMAGES.reshape(6, 20)[rows], rtol=1e-6)
    assert [int(dataset.schema.class_names[i]) for i in dataset.targets] == LABELS[rows].tolist()
    assert dataset.schema.image_shape == (5, 4)


@pytest.mark.parametrize(
    "pattern", ["{}-idx{}-ubyte", "{}.idx{}-ubyte", "{}-idx{}-ubyte.gz", "MNIST/raw/{}-idx{}-ubyte"]
)
def test_idx_folders(tmp_path, pattern):
    for prefix, rows in (("train", slice(None)), ("t10k", slice(2))):
        for kind, array in (("images", IMAGES[rows]), ("labels", LABELS[rows])):
            path = tmp_path / pattern.format(f"{prefix}-{kind}", array.ndim)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(gzip.compress(to_idx(array)) if ".gz" in pattern else to_idx(array))
    check(data.load(tmp_path))
    check(data.load(tmp_path, "test"), slice(2))
    check(data.load(tmp_path / pattern.format("train-images", 3)))


def test_npz_files(tmp_path):
    np.savez(
        path := tmp_path / "keras.npz",
        x_train=IMAGES,
        y_train=LABELS,
        x_test=IMAGES[:2],
        y_test=LABELS[:2],
    )
    check(data.load(path))
    check(data.load(path, "test"), slice(2))
    np.savez(path, X=IMAGES[..., None] / 255, y=LABELS[:, None] * 1.0)
    check(data.load(path))


def lying_npz(shape):
    header, archive = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("x.npy", header.getvalue())
    return archive.getvalue()


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


BROKEN = {
    "cut idx": ("a-ubyte", to_idx(IMAGES)[:-1], "truncated"),
    "cut header": ("a-ubyte", to_idx(IMAGES)[:9], "truncated"),
    "cut gzip": ("a-ubyte.gz", gzip.compress(to_idx(IMAGES))[:-12], "truncated"),
    "huge idx": ("a-ubyte", struct.pack(">4B3I", 0, 0, 8, 3, 2**31, 999, 999), "limit is 8 GiB"),
    "huge npz": ("a.npz", lying_npz((10**6, 10**6)), "limit is 8 GiB"),
    "hollow npz": ("a.npz", lying_npz((10**4, 10**4)), "truncated"),
    "cut npz": ("a.npz", npz(x=IMAGES, y=LABELS)[:-30], "truncated"),
    "pickle": ("a.npz", npz(x=np.array([print]), y=[1]), "pickled"),
    "nan": ("a.npz", npz(x=[[1, 2], [3, np.nan]], y=[0, 1]), "NaN in row 2, column 2"),
    "lengths": ("a.npz", npz(x=IMAGES, y=LABELS[:3]), "6 rows"),
    "names": ("a.npz", npz(p=IMAGES, q=LABELS), "name the arrays x and y"),
    "not a picture": ("a.png", b"hello", "not a PNG or JPEG"),
}


@pytest.mark.parametrize(("name", "content", "message"), BROKEN.values(), ids=BROKEN)
def test_broken_files_are_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message) as caught:
        data.load(tmp_path / name)
    assert name in str(caught.value)


def test_preprocessing_evens_out_scales_and_survives_constants_and_blanks():
    raw = np.random.default_rng(0).normal(size=(99, 3)) * [1e-9, 1, 0] + [0, 1.7e9, 0.1]
    u = data.Preprocessing.fit(raw)(raw)
    np.testing.assert_allclose(u.std(axis=0), [1, 1, 0], atol=1e-4)
    np.testing.assert_allclose(u.mean(axis=0), 0, atol=1e-4)
    pixels = IMAGES.reshape(6, 20)
    fitted = data.Preprocessing.fit(pixels, images=True)
    longest = np.linalg.norm((pixels - pixels.mean()) / pixels.std(), axis=1).max()
    np.testing.assert_allclose(np.linalg.norm(fitted(pixels), axis=1), longest, rtol=1e-6)
    assert not data.Preprocessing(0.0, 1.0, 5.0)(np.zeros(20)).any()
    assert not data.Preprocessing.fit(0 * pixels, images=True)(0 * pixels).any()


def test_a_split_is_stratified_and_loses_nothing(iris):
    rest, held = iris.split(0.2)
    assert np.bincount(held.targets).tolist() == [10, 10, 10]
    assert sorted(map(tuple, [*rest.inputs, *held.inputs])) == sorted(map(tuple, iris.inputs))


def on_a_page(digit):
    page = Image.new("L", (640, 480), 255)
    page.paste(ImageOps.invert(digit).resize((300, 300), Image.Resampling.BICUBIC), (40, 150))
    return page


def in_poor_light(digit):
    shaded = np.asarray(on_a_page(digit)) * np.linspace(0.45, 0.8, 640) + 30
    return Image.fromarray(
        (shaded + np.random.default_rng(0).normal(0, 4, shaded.shape)).astype(np.uint8)
    )


def on_nothing(digit):
    return Image.merge("LA", (Image.new("L", digit.size), digit))


STYLES = {
    "as it is.png": lambda digit: digit,
    "page.jpg": on_a_page,
    "photograph.jpeg": in_poor_light,
    "transparent.png": on_nothing,
    "sixteen bits.png": lambda digit: Image.fromarray(np.asarray(digit).astype(np.uint16) * 257),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STYLES)
def test_pictures_are_framed_back_into_the_digit_they_came_from(tmp_path, mnist, name):
    originals, framed = mnist.inputs[:30], []
    for pixels in originals:
        STYLES[name](Image.fromarray(pixels.reshape(28, 28))).save(tmp_path / name)
        framed.append(data.read_picture(tmp_path / name).ravel())
    assert np.mean([np.corrcoef(a, b)[0, 1] for a, b in zip(framed, originals, strict=True)]) > 0.9
    answers = tj.load("mnist-best").predict(KEY, framed, trajectories=5).astype(int)
    assert np.sum(answers == mnist.targets[:30]) >= 29


def test_a_thin_pen_a_turned_camera_and_a_blank_page(tmp_path):
    page = Image.new("RGB", (1200, 1600), "ivory")
    page.save(tmp_path / "blank.png")
    assert not data.read_picture(tmp_path / "blank.png").any()
    ImageDraw.Draw(page).line([(300, 400), (800, 400), (500, 1200)], "navy", 8)
    exif = Image.Exif()
    exif[0x0112] = 6  # "turn me clockwise"
    page.rotate(90, expand=True).save(tmp_path / "seven.jpg", exif=exif)
    assert tj.load("mnist-best").predict(KEY, data.read_picture(tmp_path / "seven.jpg")) == "7"


@pytest.mark.quick
@pytest.mark.slow
@pytest.mark.skipif(not find_spec("tensorflow_datasets"), reason="needs the tfds extra")
def test_a_prepared_tfds_data_set(tmp_path):
    code = """
import sys, numpy as np, tensorflow_datasets as tfds
from thermojax import data
tfds.core.utils.gcs_utils._is_gcs_disabled = True  # stay on this machine

class Stripes(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")
    def _info(self):
        features = {"image": tfds.features.Image(shape=(4, 4, 1)),
                    "label": tfds.features.ClassLabel(names=["wide", "narrow"])}
        return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features),
                                     supervised_keys=("image", "label"))
    def _split_generators(self, _):
        return {"train": self._generate_examples(6), "validation": self._generate_examples(2)}
    def _generate_examples(self, count):
        for i in range(count):
            yield i, {"image": np.full((4, 4, 1), i, np.uint8), "label": i % 2}
        yield 9, {"image": np.zeros((4, 4, 1), np.uint8), "label": -1}

Stripes(data_dir=sys.argv[1]).download_and_prepare()
for split, count in (("train", 6), ("validation", 2)):
    got = data.load("tfds:stripes", split, folder=sys.argv[1])
    pairs = sorted((row[0], got.schema.class_names[i]) for row, i in zip(got.inputs, got.targets))
    assert pairs == [(i, ["wide", "narrow"][i % 2]) for i in range(count)], pairs
    assert got.schema.image_shape == (4, 4)
"""
    (tmp_path / "prepare.py").write_text(code)
    subprocess.run([sys.executable, tmp_path / "prepare.py", tmp_path], check=True)


def test_the_longest_training_digit_sets_the_length(mnist):
    scaling = data.Preprocessing.fit(data.load("mnist").inputs, images=True)
    assert scaling.norm == pytest.approx(48.9, abs=0.05)
    np.testing.assert_allclose(np.linalg.norm(scaling(mnist.inputs), axis=1), scaling.norm, 1e-5)
