"""Categories, dates, gaps and row numbers, in every kind of table."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import KEY

import thermojax as tj
from thermojax import data

pytestmark = pytest.mark.quick

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")
FRAME = pd.DataFrame(
    {
        "name": [f"Tree no. {i}, tall" for i in range(20)],
        "site": ["north", "south", None, "west"] * 5,
        "age": [3.5, np.nan, 7.0, 100.25] * 5,
        "alive": [True, False] * 10,
        "planted": [datetime.date(1970, 1, 14 + i % 7) for i in range(20)],
        "class": ["oak", "elm"] * 10,
    }
)
NAMES = (
    "site=north",
    "site=south",
    "site=west",
    "site missing",
    "age",
    "age missing",
    "alive",
    "planted",
)


def csv(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text)
    return data.load(tmp_path / "t.csv", **options)


def arff(frame, path):
    kinds = "string", "{north,south,west}", "numeric", "numeric", "date yyyy-MM-dd", "{oak,elm}"
    header = "".join(f"@attribute '{n}' {k}\n" for n, k in zip(frame, kinds, strict=True))
    body = frame.astype({"alive": int}).to_csv(header=False, index=False, na_rep="?", quotechar="'")
    path.write_text(f"% trees\n@relation trees\n{header}@data\n{body}")


WRITERS = {
    "t.csv": lambda frame, path: frame.to_csv(path),
    "na.tsv": lambda frame, path: frame.to_csv(path, sep="\t", na_rep="NA", index=False),
    "german.csv": lambda frame, path: frame.astype({"planted": "M8[s]"}).to_csv(
        path, sep=";", decimal=",", na_rep="null", date_format="%d.%m.%Y"
    ),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "t.arff": arff,
    "pandas": lambda frame, _: frame,
    "polars": lambda frame, _: pl.from_pandas(frame),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_inputs(tmp_path, name):
    frame = WRITERS[name](FRAME, tmp_path / name)
    with pytest.warns(UserWarning, match="'name'.*names or free text"):
        got = data.load(tmp_path / name if "." in name else frame)
    assert got.schema.input_names[:8] == NAMES
    assert got.inputs[:3, :8].tolist() == [
        [1, 0, 0, 0, 3.5, 0, 1, 13],
        [0, 1, 0, 0, 7.0, 1, 0, 14],
        [0, 0, 0, 1, 7.0, 0, 1, 15],
    ]
    np.testing.assert_allclose(got.inputs[0, -2:], got.inputs[7, -2:])  # the same weekday
    assert (got.schema.class_names, got.targets[:2].tolist()) == (("elm", "oak"), [1, 0])


def test_the_report_says_what_each_column_became():
    assert data.load(FRAME).schema.describe().splitlines() == [
        "'alive': numbers",
        "'name': left out",
        "'site': categories 'north', 'south', 'west', gaps marked (4 inputs)",
        "'age': number, gaps marked and given the median (2 inputs)",
        "'planted': date (5 inputs)",
    ]


def test_a_stored_computer_encodes_new_rows_as_it_did_its_own(tmp_path):
    whole = data.load(FRAME)
    tj.save(tmp_path / "c.npz", tj.recipes.untrained(whole, 2))
    like = tj.load(tmp_path / "c.npz").schema
    assert like == whole.schema
    with pytest.warns(UserWarning, match="unknown.*'east'"):
        new = csv(
            tmp_path,
            "planted,alive,age,site\n1970-01-14,TRUE,?,east\n1970-01-15,0,1,South\n",
            like=like,
            labelled=False,
        )
    assert new.inputs[:, :8].tolist() == [[0, 0, 0, 0, 7, 1, 1, 13], [0, 1, 0, 0, 1, 0, 0, 14]]
    for columns in (list(FRAME), list(FRAME)[:-1], list(FRAME)[1:-1]):  # and without a header
        text = FRAME[columns][:2].to_csv(index=False, header=False)
        np.testing.assert_array_equal(
            csv(tmp_path, text, like=like, labelled=False).inputs, whole.inputs[:2]
        )


def test_held_out_rows_take_no_part_in_the_encoding():
    frame = pd.DataFrame(
        {
            "x": [np.nan, np.nan, *np.arange(38.0) ** 2],
            "c": [*"abcdefghij", *"z" * 30],
            "label": [0, 1] * 20,
        }
    )
    rest, held = data.load(frame).split(0.5)
    number, category = rest.schema.columns
    assert number.fill == np.median(
        rest.inputs[rest.inputs[:, 1] == 0 if number.gaps else slice(None), 0]
    )
    assert number.fill != frame.x.median()
    assert rest.inputs[:, -len(category.categories) :].any(axis=0).all()
    assert not held.inputs[:, -len(category.categories) :].any(axis=1).all()
    with pytest.raises(ValueError, match=r"like=computer\.schema"):
        tj.evaluate(KEY, tj.recipes.untrained(rest, 2), data.load(frame))


def test_rows_without_a_label_are_counted_and_rows_of_gaps_are_answered(tmp_path):
    with pytest.warns(UserWarning, match="3 rows have no label"):
        got = csv(tmp_path, "a,b,label\n1,5,x\n2,6,\n3,7,?\n4,8,y\n5,9,NA\n")
    assert got.inputs.tolist() == [[1, 5], [4, 8]]
    with pytest.warns(UserWarning, match="no gaps in training"):
        assert csv(
            tmp_path, "a,b\nNA,NA\n\n1,1\n", like=got.schema, labelled=False
        ).inputs.tolist() == [[2.5, 6.5], [1, 1]]
    with pytest.raises(ValueError, match="row 2, column 1.*nothing to fill in"):  # noqa: RUF043
        csv(tmp_path, "a,b\n,1\n", like=replace(got.schema, columns=None), labelled=False)


@pytest.mark.parametrize(("row", "cell"), [(3, "1.2.3"), (2500, "O.5"), (2500, "inf")])
def test_one_typo_is_an_error_with_its_place(tmp_path, row, cell):
    lines = [f"{i / 7:.4f},{i % 2}" for i in range(3000)]
    lines[row - 2] = f"{cell},1"
    with pytest.raises(ValueError, match=rf"row {row}, column 1 \('x'\)"):
        csv(tmp_path, "x,label\n" + "\n".join(lines))


def test_codes_that_are_mostly_numbers_are_categories_and_money_is_a_number(tmp_path):
    rows = [f'{["2", "3", "4", "5more"][i % 4]},"${i},000.50",{i}%,{i % 2}' for i in range(1, 41)]
    got = csv(tmp_path, "doors,price,rate,label\n" + "\n".join(rows))
    assert got.inputs[2].tolist() == [0, 0, 0, 1, 3000.5, 0.03]


def test_a_table_of_nothing_but_words(tmp_path):
    body = "red,big,yes\nblue,small,no\n" * 5
    assert (
        csv(tmp_path, "colour,size,ok\n" + body, label="ok").schema.input_names[0] == "colour=blue"
    )
    assert len(csv(tmp_path, body, label="last")) == 10


def test_the_order_of_day_and_month_is_learned_or_its_guess_is_said(tmp_path):
    like = csv(tmp_path, "day,label\n13/01/1970,a\n02/01/1970,b\n").schema
    assert csv(tmp_path, "day\n03/01/1970\n", like=like, labelled=False).inputs[0, 0] == 2
    with pytest.raises(ValueError, match="'01/20/1970' is not a date, read day first"):
        csv(tmp_path, "day\n01/20/1970\n", like=like, labelled=False)
    with pytest.warns(UserWarning, match="read month first"):
        assert (
            csv(tmp_path, "day,label\n02/01/1970 12:00,a\n01/01/1970 0:00,b\n").inputs[0, 0] == 31.5
        )


ORDER = np.random.default_rng(0).permutation(30)


@pytest.mark.parametrize(
    ("name", "numbers", "kept"),
    [
        *(
            (name, np.arange(1, 31), False)
            for name in ("rownames", "X", "Unnamed: 0.1", "No.", None)
        ),
        (None, ORDER, False),
        ("PassengerId", 7 * ORDER + 900, False),
        (None, np.sort(np.random.default_rng(0).permutation(40)[:30]), False),
        ("year", np.arange(1990, 2020), True),
        ("mass", 7 * ORDER + 900, True),
    ],
)
def test_row_numbers_are_no_input(tmp_path, name, numbers, kept):
    text = f"{name},height,kind\n" * bool(name) + "".join(
        f"{n},{i % 7}.5,{'ab'[i // 15]}\n" for i, n in enumerate(numbers)
    )
    assert csv(tmp_path, text).schema.inputs == 1 + kept
    assert csv(tmp_path, text, keep=1).inputs[:, 0].tolist() == numbers.tolist()


def test_headers_as_r_and_chemists_write_them(tmp_path):
    assert csv(tmp_path, '"a" "b" "kind"\n"1" 0.5 2 "x"\n"2" 0.7 3 "y"\n').schema.input_names == (
        "a",
        "b",
    )
    assert csv(tmp_path, "Na,NA,kind\n0.5,2,x\n0.7,3,y\n").schema.input_names == ("Na", "NA")


def test_a_column_of_names_is_not_the_label(tmp_path):
    rows = "".join(f"car {i},{i * 0.37:.2f},{3 + i % 3}\n" for i in range(30))
    assert csv(tmp_path, "model,mass,gears\n" + rows).schema.class_names == ("3", "4", "5")


def test_rounding_noise_in_a_constant_column_is_not_amplified():
    rows = np.array([[0.3, 0.0, 1e-19], [0.1 + 0.2, 0.1 + 0.2 - 0.3, 3e-19]])
    np.testing.assert_allclose(
        data.Preprocessing.fit(rows)([0.31, 0.01, 3e-19]), [0.01, 0.01, 1], rtol=1e-5
    )


def test_a_frame_is_not_taken_for_signals():
    with pytest.raises(ValueError, match="takes no signal or rate"):
        tj.data.Dataset.from_arrays(pd.DataFrame({"a": [1.0, 2.0]}), [0, 1], rate=8000)
