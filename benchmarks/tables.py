"""The default recipes on tables, beside linear models and gradient boosting on the same splits."""

import jax
import numpy as np
from common import Row, arguments, report
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import thermojax as tj
from thermojax.data import Dataset


def tables() -> dict[str, Dataset]:
    """The tables that come with scikit-learn, and a clean and a noisy synthetic one."""
    rng = np.random.default_rng(11)
    x = rng.normal(size=(500, 10))
    clean = (x @ rng.normal(size=(10, 5))).argmax(axis=1)
    noisy = np.where(rng.random(len(x)) < 0.3, rng.permutation(clean), clean)
    classes = {
        name: getattr(datasets, f"load_{name}")(return_X_y=True)
        for name in ("iris", "wine", "breast_cancer", "digits")
    } | {"five linear classes": (x, clean), "the same, 30% relabelled": (x, noisy)}
    diabetes = Dataset.from_arrays(*datasets.load_diabetes(return_X_y=True), regression=True)
    return {name: Dataset.from_arrays(*each) for name, each in classes.items()} | {
        "diabetes, R²": diabetes
    }


def scores(table: Dataset, seed: int, held_out: float, methods: tuple[str, ...]) -> Row:
    """Top-1 or R² of one trajectory, on the rows that are held out."""
    (train, held), classes = table.split(held_out, seed), table.schema.class_names
    training, scoring = jax.random.split(jax.random.key(seed))
    linear = LogisticRegression(max_iter=2000) if classes else LinearRegression()
    trees = HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor
    row = {
        name: make_pipeline(StandardScaler(), model)
        .fit(train.inputs, train.targets.ravel())
        .score(held.inputs, held.targets.ravel())
        for name, model in (("linear", linear), ("boosting", trees(random_state=seed)))
    }
    for method in methods:
        recipe = tj.recipes.default_recipe(train, method)
        computer = tj.recipes.train(training, train, recipe).computer
        single = tj.evaluate(scoring, computer, held, trajectories=10)["single"]
        row[method] = single["top1"] if classes else single["r2"][0]
    return row


def main() -> None:
    args, rows = arguments(__doc__, "your own tables, with the class last, in place of ours"), []
    own = {path: tj.data.load(path, label="last") for path in args.only}
    for name, table in list((own or tables()).items())[: 1 if args.quick else None]:
        held_out, methods = (0.2, ("pathwise",)) if own else (0.4, ("pathwise", "action"))
        seeds = range(10, 11 if args.quick else 11 + (len(table) < 10_000) + (len(table) < 2000))
        splits = [scores(table, seed, held_out, methods) for seed in seeds]
        means = {column: float(np.mean([each[column] for each in splits])) for column in splits[0]}
        rows.append({"table": name, "rows": len(table), "columns": table.schema.inputs} | means)
    report(args.out, "tables", {"mean over splits": rows})


if __name__ == "__main__":
    main()
