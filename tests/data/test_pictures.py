"""Pictures that are not digits, and arrays as other data sets publish them."""

import io

import numpy as np
import pytest
from helpers import KEY
from PIL import Image

import thermojax as tj
from thermojax import data, figures
from thermojax.data.idx import to_idx

pytestmark = pytest.mark.quick

PHOTOS = np.random.default_rng(0).integers(40, 215, (2, 3, 12, 16, 3), np.uint8)


def folder(root, suffix=".png", pictures=PHOTOS, names=("cat", "dog")):
    for name, group in zip(names, pictures, strict=True):
        (root / name).mkdir(parents=True)
        for i, picture in enumerate(group):
            Image.fromarray(picture).save(root / name / f"{i}{suffix}", lossless=True)
    return root


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif", ".webp"])
@pytest.mark.parametrize("names", [("cat", "dog"), ("0", "1"), ("car", "train")])
def test_photographs_keep_their_size_colour_and_content(tmp_path, suffix, names):
    got = data.load(folder(tmp_path, suffix, names=names))
    np.testing.assert_array_equal(got.inputs, PHOTOS.reshape(6, -1))
    assert (got.schema.image_shape, got.schema.class_names) == ((12, 16, 3), names)


def test_a_stored_computer_resizes_later_pictures_to_its_own(tmp_path):
    tj.save(tmp_path / "c.npz", tj.recipes.untrained(data.load(folder(tmp_path / "p"), size=8), 2))
    Image.new("RGB", (300, 200), (10, 100, 200)).save(tmp_path / "large.png")
    read = data.read_picture(tmp_path / "large.png", tj.load(tmp_path / "c.npz").schema)
    np.testing.assert_array_equal(read, np.tile([10, 100, 200], (6, 8, 1)))


def test_fashion_best_reads_its_own_format_as_it_is(tmp_path):
    Image.fromarray(coat := np.resize(PHOTOS, (28, 28))).save(tmp_path / "coat.png")
    read = data.load(tmp_path / "coat.png", like=tj.load("fashion-best").schema, labelled=False)
    np.testing.assert_array_equal(read.inputs[0], coat.ravel())


def test_digits_are_framed_without_being_asked_even_inside_a_plot(tmp_path, mnist):
    for i, pixels in enumerate(mnist.inputs[:6]):
        with figures.canvas(3, 2.5) as (figure, ax):
            ax.imshow(pixels.reshape(28, 28), cmap="gray" if i % 2 else "viridis")
        figures.save(tmp_path / f"{i}.png", figure)
    framed = data.load(tmp_path, labelled=False).inputs
    assert tj.load("mnist-best").predict(KEY, framed, 5).tolist() == list("721041")
    assert data.load(tmp_path, labelled=False, framing="resize").schema.image_shape == (53, 64, 3)


def test_split_folders_and_clutter(tmp_path):
    folder(tmp_path / "train")
    folder(tmp_path / "val", pictures=PHOTOS[:, :1, :6])
    folder(tmp_path / "train" / ".ipynb_checkpoints")
    (tmp_path / "train/cat/._0.png").write_bytes(b"\0\5\26\7")
    train, held = data.load(tmp_path), data.load(tmp_path, "validation")
    assert (len(train), len(held), held.schema) == (6, 2, train.schema)


def test_cut_off_exif_data_does_not_lose_the_picture(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    for length in range(7, len(exif.tobytes())):
        Image.new("L", (8, 8), 90).save(
            buffer := io.BytesIO(), "JPEG", exif=exif.tobytes()[:length]
        )
        (tmp_path / "a.jpg").write_bytes(buffer.getvalue())
        assert data.load(tmp_path / "a.jpg", labelled=False, framing="resize").inputs.mean() == 90


def test_kmnists_pairs_of_files(tmp_path):
    np.savez(tmp_path / "kmnist-train-imgs.npz", PHOTOS[0, ..., 0])
    np.savez(tmp_path / "kmnist-train-labels.npz", [2, 0, 2])
    for source in (tmp_path, tmp_path / "kmnist-train-imgs.npz"):
        assert data.load(source).targets.tolist() == [1, 0, 1]


def test_emnist_is_turned_upright(tmp_path, mnist):
    digits = mnist[:5]
    (tmp_path / "emnist-digits-test-images-idx3-ubyte").write_bytes(
        to_idx(digits.inputs.reshape(5, 28, 28).swapaxes(1, 2))
    )
    (tmp_path / "emnist-digits-test-labels-idx1-ubyte").write_bytes(to_idx(digits.targets))
    np.testing.assert_array_equal(
        data.load(tmp_path, "test", like=tj.load("mnist-best").schema).inputs, digits.inputs
    )
    with pytest.warns(
        UserWarning, match="--transpose"
    ):  # it may have been trained on them as they lie
        data.load(tmp_path, "test", like=data.Schema(784, tuple("0123456789"), (28, 28)))


def test_the_splits_of_a_file_are_scaled_alike(tmp_path):
    x, y = np.full((2, 4, 4), 0.5), [0, 1]
    np.savez(tmp_path / "d.npz", x_train=x, y_train=y, x_test=x * [[[1]], [[3]]], y_test=y)
    assert data.load(tmp_path / "d.npz", "test").inputs[0, 0] == 127.5
    np.savez(tmp_path / "d.npz", x_train=16 * x, y_train=y, x_test=x, y_test=y)
    np.save(tmp_path / "one.npy", x[0])
    assert data.load(tmp_path / "d.npz", "test").inputs[0, 0] == 0.5
    like = data.load(tmp_path / "d.npz").schema
    assert data.load(tmp_path / "one.npy", like=like, labelled=False).inputs.tolist() == [
        [0.5] * 16
    ]


def test_word_labels_are_not_matched_to_numbers_by_the_alphabet():
    worded = tj.recipes.untrained(data.Dataset.from_arrays(PHOTOS[0], ["zero", "one", "two"]))
    with pytest.raises(ValueError, match="'0' is not a class"):
        worded.targets(data.Dataset.from_arrays(PHOTOS[0], [0, 1, 2]))
