import gzip

import numpy as np
import pytest

from thermojax import data

pytestmark = pytest.mark.quick

CLEAN = "length,width,count,kind\n5.1,3.5,1200,café\n4.9,-3.25,15000,tea\n7.0,0.5,7,tea\n"
VALUES = [[5.1, 3.5, 1200], [4.9, -3.25, 15000], [7.0, 0.5, 7]]
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

pytestmark = pytest.mark.filterwarnings("ignore:.*(Windows-1252|left out)")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return data.load(path, **options)

    return read


def labels(dataset):
    return [dataset.schema.class_names[i] for i in dataset.targets]


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200").replace("15000", "15.000"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "title": "My drinks, 2026\n\n" + CLEAN,
    "padded title": "My drinks,,,\n,,,\n" + CLEAN,
    "export details": "Rows,3\nExported by,the lab\n" + CLEAN,
    "units": f"{HEADER}\n(cm),(cm),[1],\n{BODY}",
    "blank rows": CLEAN.replace("\n", "\n \n") + ",,,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "remark": f"{HEADER},remark\n".replace("kind", "class") + BODY.replace("\n", ",ok\n"),
    "no header": BODY,
    "title and no header": "Drinks\n" + BODY,
    "numbered header": "0,1,2,3\n" + BODY,
    "numeric names": "400,410,420,class\n" + BODY,
    "index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.split())),
    "id column": "".join(f"{i or 'Id'},{line}\n" for i, line in enumerate(CLEAN.split())),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_tables_as_people_save_them(read, content):
    dataset = read(content)
    assert dataset.inputs.tolist() == VALUES
    assert labels(dataset) == ["café", "tea", "tea"]


def test_another_code_page_is_asked_for_and_then_read(read):
    content = CLEAN.replace("café", "кофе").encode("cp1251")
    with pytest.raises(ValueError, match=r"row 2.*--encoding"):
        read(content)
    assert labels(read(content, encoding="cp1251"))[0] == "кофе"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BODY.replace("5.1", "about 5"), "row 1, column 1: 'about 5' is not a number"),
        (CLEAN.replace("4.9", "1e999"), "row 3, column 1.*infinite"),
        (CLEAN.replace("7,tea", "7,Tea"), "row 4, column 4.*elsewhere spelled 'tea'"),
        (CLEAN.replace("7.0", "7,0"), "row 4, column 5"),
        (CLEAN.replace("café", '"café'), "quotation mark in row 2"),
        (SEMICOLONS.replace("7,0", "7.0"), "row 4, column 1.*rest of the file"),
        ("a;label\n1,200;x\n3,400;y\n", "row 2, column 1.*--decimal"),
        ("1,0.5,0\n0,0.7,1\n", "column 1 or column 3 could be it.*--label"),
        ("a,target\n1,0.5\n2,0.7\n", "row 2, column 2.*--regression"),
        ("a,a,label\n1,2,x\n2,3,y\n", "share a name"),
        ("a,label\nabout 1,x\n2,y\n3,x\n4,y\n", "rows 1 and 2 both look like the header"),
        ("", "empty"),
        (HEADER, "no rows"),
    ],
)
def test_errors_name_the_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_labels_keep_their_names(read):
    assert read("0.5,1\n0.7,10\n0.1,2.0\n").schema.class_names == ("1", "2", "10")
    assert read("x,label\n0.5,007\n0.7,7\n").schema.class_names == ("007", "7")
    assert read("x,label\n0.5,+\n0.7,-\n").schema.class_names == ("+", "-")
    assert read("x,ok\n0.5,True\n0.7,False\n").schema.class_names == ("False", "True")


def test_columns_are_matched_by_name_at_prediction_time(read):
    schema = read(CLEAN).schema
    shuffled = "note,COUNT,Width ,length\nfine,1200,3.5,5.1\n"
    assert read(shuffled, like=schema, labelled=False).inputs.tolist() == VALUES[:1]
    assert read("5.1,3.5,1200\n", like=schema, labelled=False).inputs.tolist() == VALUES[:1]
    assert read(BODY, like=schema, labelled=False).inputs.tolist() == VALUES
    with pytest.raises(ValueError, match="lacks the computer's input columns 'width'"):
        read("length,count,depth\n1,2,3\n", like=schema, labelled=False)
    with pytest.raises(ValueError, match=r"has 3 inputs, but .* has 2 columns"):
        read("1,2\n3,4\n", like=schema, labelled=False)


def test_a_lone_column_keeps_its_decimal_commas(read):
    schema = read("a,label\n1,x\n2,y\n").schema
    assert read("a\n1,5\n2,25\n", like=schema, labelled=False).inputs.tolist() == [[1.5], [2.25]]


def test_several_regression_targets_and_ignored_columns(read):
    dataset = read(CLEAN, label=["count", 1], ignore="kind", regression=True)
    assert dataset.inputs.tolist() == [[3.5], [-3.25], [0.5]]
    assert dataset.targets.tolist() == [[1200, 5.1], [15000, 4.9], [7, 7.0]]


@pytest.mark.parametrize("layout", ["kaggle", "mnist_test.dat"])
def test_mnist_as_a_table(read, layout):
    pixels = np.random.default_rng(0).integers(0, 256, (12, 784))
    pixels[:, -1] = 0
    rows = np.column_stack([np.arange(12) % 10, pixels]).astype(str).tolist()
    if layout == "kaggle":
        text = "\n".join(map(",".join, [["label", *(f"pixel{i}" for i in range(784))], *rows]))
    else:
        text = " \n".join(map(" ".join, rows))
    for dataset in (read(text), read(text, like=data.Schema(784, tuple("0123456789"), (28, 28)))):
        np.testing.assert_array_equal(dataset.inputs, pixels)
        np.testing.assert_array_equal(dataset.targets, np.arange(12) % 10)
        assert dataset.schema.image_shape == (28, 28)
