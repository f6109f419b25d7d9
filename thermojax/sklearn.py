"""Thermodynamic computers as scikit-learn estimators."""

import zlib
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, UInt32
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags, check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils._param_validation import Interval, StrOptions
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("thermojax.sklearn needs the extra: pip install '.[sklearn]'") from error

from thermojax import recipes
from thermojax.computers.computer import Computer
from thermojax.computers.metrics import with_probabilities
from thermojax.data.dataset import Dataset, Schema, is_frame
from thermojax.physics.model.checking import checked_model
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics
from thermojax.physics.running.simulate import simulate
from thermojax.plumbing.shapes import Inputs, Key

__all__ = ["ThermodynamicClassifier", "ThermodynamicRegressor"]

_COPIES = 8  # the mean number of copies of a row, when resampling stands for unequal weights
_CHUNK = 32  # rows to a call, so that any number of rows shares one compiled program


class _Estimator(BaseEstimator):
    _parameter_constraints: ClassVar[dict[str, object]] = {
        "hidden": [Interval(Integral, 0, None, closed="left")],
        "epochs": [Interval(Real, 0, None, closed="neither"), None],
        "heat_budget": [Interval(Real, 0, None, closed="neither")],
        "trajectories": [Interval(Integral, 1, None, closed="left")],
        "physics": [Physics, None],
        "clock": [Clock, None],
        "random_state": ["random_state"],
        "params": "no_validation",
    }
    params: PyTree = None  # for pickles that have none

    def __init__(
        self,
        hidden: int = 64,
        *,
        epochs: float | None = None,
        heat_budget: float = 10_000.0,
        trajectories: int = 10,
        physics: Physics | None = None,
        clock: Clock | None = None,
        random_state: int | np.random.RandomState | None = None,
        params: PyTree = None,
    ) -> None:
        self.hidden = hidden
        self.epochs = epochs
        self.heat_budget = heat_budget
        self.trajectories = trajectories
        self.physics = physics
        self.clock = clock
        self.random_state = random_state
        self.params = params

    def _checked(
        self, X: ArrayLike, y: ArrayLike | None, **options: PyTree
    ) -> tuple[PyTree, np.ndarray]:
        """Validate the settings and the training data. A frame stays a frame, read as a table."""
        self._validate_params()
        self.seed_ = int(check_random_state(self.random_state).randint(2**31 - 1))
        if not is_frame(X):
            return validate_data(self, X, y, dtype=(np.float64, np.float32), **options)
        validate_data(self, X, y, skip_check_array=True)
        check_consistent_length(X, y)
        targets = check_array(
            y, ensure_2d=False, dtype="numeric" if options else None, input_name="y"
        )
        return X, targets if options else column_or_1d(targets, warn=True)

    def _train(self, rows: Dataset, weights: np.ndarray) -> Computer:
        repeats, rows = np.ptp(weights) > 0, _resampled(rows, weights)
        physics, clock = self.physics or Physics(), self.clock or Clock()
        device: PyTree = {"physics": physics, "clock": clock, "params": self.params}
        start = recipes.untrained(rows, self.hidden, **device)
        recipe = recipes.default_recipe(rows, heat_budget=self.heat_budget, start=start)
        recipe = replace(recipe, epochs=self.epochs or min(recipe.epochs, 500))
        if (
            len(rows) < 60 or repeats
        ):  # too few to cross-validate a teacher on, or they would fool it
            recipe = replace(recipe, teacher=None)  # type: ignore[arg-type]
        return recipes.train(jax.random.key(self.seed_), rows, recipe, start=start).computer

    def _outputs(self, X: ArrayLike) -> Float[np.ndarray, "rows outputs"]:
        """The mean outputs. Each row's own values seed its noise, so other rows do not matter."""
        check_is_fitted(self)
        computer: Computer = self.computer_  # type: ignore[attr-defined]
        columns = computer.schema.columns
        rows = validate_data(self, X, reset=False, skip_check_array=bool(columns) and is_frame(X))
        if columns and not is_frame(rows):
            if not all(column.is_plain for column in columns):
                raise ValueError(
                    "this estimator was fitted on a frame with text or gaps: give it one"
                )
            rows = rows[:, [column.kind != "unused" for column in columns]]
        inputs = computer.inputs(rows)
        padded = np.resize(inputs, (-(-len(inputs) // _CHUNK), _CHUNK, inputs.shape[1]))
        key = jax.random.key(self.seed_)
        design = *checked_model(computer.params, inputs, computer.physics), computer.clock
        parts = [
            _mean_states(key, _hashes(chunk), chunk, *design, self.trajectories) for chunk in padded
        ]
        outputs = np.concatenate(parts, dtype=float)[: len(inputs), -computer.outputs :]
        if np.isnan(outputs).any():
            computer.sample(key, rows, self.trajectories)  # raises the error that names the cause
            raise ValueError("a trajectory diverged: fit with a clock of a shorter step")
        return outputs


def _hashes(rows: np.ndarray) -> UInt32[np.ndarray, " batch"]:
    return np.array([zlib.crc32(row.tobytes()) for row in rows], np.uint32)


def _weighted(rows: Dataset, sample_weight: ArrayLike | None) -> tuple[Dataset, np.ndarray]:
    """The rows of positive weight, and their weights. Small whole weights become repeats.

    The rows are sorted by a hash of their values, so the order they came in does not matter.
    """
    given = np.ones(len(rows)) if sample_weight is None else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (len(rows),):
        raise ValueError(
            f"sample_weight needs a number for each of {len(rows)} rows: {weights.shape}"
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError("a sample_weight is negative, or all weights are zero")
    whole = not np.any(weights % 1) and weights.sum() <= _COPIES * max(len(rows), 100)
    order = np.argsort(_hashes(np.c_[rows.inputs, rows.answers]), kind="stable")
    order = np.repeat(order, (weights if whole else weights > 0)[order].astype(int))
    return rows[order], np.ones(len(order)) if whole else weights[order]


def _resampled(rows: Dataset, weights: np.ndarray) -> Dataset:
    """Each row as often as it weighs, by systematic resampling. No class is lost."""
    if not np.ptp(weights):
        return rows
    count = min(_COPIES * len(rows), max(len(rows), 100_000))
    picks = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / count)
    if rows.schema.class_names:
        picks = np.r_[picks, np.unique(rows.answers, return_index=True)[1]]
    return rows[picks]


@partial(jax.jit, static_argnames="trajectories")
def _mean_states(
    key: Key,
    hashes: UInt32[Array, " batch"],
    inputs: Inputs,
    params: PyTree,
    physics: Physics,
    clock: Clock,
    trajectories: int,
) -> Float[Array, "batch units"]:
    def one(row: tuple[Array, Array]) -> Array:
        copies = jnp.tile(row[1], (trajectories, 1))
        run = simulate(
            jax.random.fold_in(key, row[0]), params, copies, physics=physics, clock=clock
        )
        return run.final.mean(axis=0)

    return jax.lax.map(one, (hashes, inputs))


class ThermodynamicClassifier(ClassifierMixin, _Estimator):
    """A scikit-learn classifier: a thermodynamic computer, trained by the default recipe.

    A tenth of the rows is held out to calibrate `predict_proba`, or a fifth if there are under 200.

    Args:
        hidden: The number of hidden units, 64 by default.
        epochs: Passes over the data. By default, a number that suits its size, up to 500.
        heat_budget: The mean heat of one trajectory to stay under, in kT. By default 10,000.
        trajectories: The number of noisy runs that are averaged for each answer, 10 by default.
        physics: The model and the bath, by default the paper's.
        clock: The observation time and the step, by default the paper's 0.2 and 0.001.
        random_state: Seeds the training, and the thermal noise in the answers. Once it is fitted,
            the estimator always gives a row the same answer.
        class_weight: What each class's rows count for, as a dictionary, or `"balanced"`. By default
            all count alike.
        params: What training starts from, by default zeros. A `physics.energy` needs it, and has
            its own `units`.

    Attributes:
        computer_: The trained `Computer`.
        classes_: `(classes,)`, the labels, in the order of its outputs.
        seed_: The integer seed that was drawn from `random_state`.
        n_features_in_: The number of columns that it was fitted on.
    """

    _parameter_constraints: ClassVar[dict[str, object]] = {
        **_Estimator._parameter_constraints,
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }
    class_weight: dict | str | None = None  # for pickles that have none

    def __init__(
        self,
        hidden: int = 64,
        *,
        epochs: float | None = None,
        heat_budget: float = 10_000.0,
        trajectories: int = 10,
        physics: Physics | None = None,
        clock: Clock | None = None,
        random_state: int | np.random.RandomState | None = None,
        class_weight: dict | str | None = None,
        params: PyTree = None,
    ) -> None:
        super().__init__(
            hidden,
            epochs=epochs,
            heat_budget=heat_budget,
            trajectories=trajectories,
            physics=physics,
            clock=clock,
            random_state=random_state,
            params=params,
        )
        self.class_weight = class_weight

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train the computer, and calibrate its probabilities.

        Args:
            X: `(rows, features)`, an array, or a data frame, which may have categories, dates and
                missing values.
            y: `(rows,)`, the class labels.
            sample_weight: `(rows,)`, by default all 1. A row of twice the weight is seen twice as
                often.

        Returns:
            The fitted estimator itself.

        Raises:
            ValueError: If a setting or the data are invalid, there is only one class, a weight is
                negative, or all weights are zero.
            DivergenceError: If training blows up.
        """
        X, y = self._checked(X, y)
        check_classification_targets(y)
        classes, indices = np.unique(y, return_inverse=True)
        rows, weights = _weighted(replace(Dataset.from_arrays(X), targets=indices), sample_weight)
        present, labels = np.unique(rows.answers, return_inverse=True)
        self.classes_ = classes[present]
        names = tuple(map(str, self.classes_))
        rows = Dataset(
            rows.inputs, labels.astype(np.int32), replace(rows.schema, class_names=names)
        )
        if self.class_weight == "balanced":
            weights = weights / np.bincount(labels, weights)[labels]
        elif self.class_weight:
            each = compute_class_weight(self.class_weight, classes=classes, y=y)
            weights = weights * each[present][labels]
        share = 0.1 if len(rows) >= 200 else 0.2
        scales = Dataset(weights, rows.targets, Schema(1, names)).split(share, self.seed_)
        train, held_out = rows.split(share, self.seed_)
        computer = self._train(train, scales[0].inputs)
        held_out = _resampled(held_out, scales[1].inputs) if len(held_out) else train
        self.computer_ = with_probabilities(jax.random.key(self.seed_), computer, held_out)
        return self

    def predict_proba(self, X: ArrayLike) -> Float[np.ndarray, "rows classes"]:
        """Estimate class probabilities, as a calibrated softmax of the mean outputs.

        Args:
            X: `(rows, features)`, with the columns that `fit` was given. It must be a data frame if
                that had text or missing values.

        Returns:
            `(rows, classes)`, the probability of each of `classes_`.

        Raises:
            NotFittedError: If `fit` has not been called.
            ValueError: If `X` does not match the training data.
            DivergenceError: If a trajectory blows up.
        """
        outputs = self._outputs(X)
        return self.computer_.softmax(outputs, self.trajectories)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the class whose output is highest, on average over the trajectories.

        Args:
            X: `(rows, features)`, with the columns that `fit` was given. It must be a data frame if
                that had text or missing values.

        Returns:
            `(rows,)`, labels from `classes_`.

        Raises:
            NotFittedError: If `fit` has not been called.
            ValueError: If `X` does not match the training data.
            DivergenceError: If a trajectory blows up.
        """
        best = self._outputs(X).argmax(axis=1)
        return self.classes_[best]


class ThermodynamicRegressor(RegressorMixin, _Estimator):
    """A scikit-learn regressor of one target or several, trained by the default recipe.

    Args:
        hidden: The number of hidden units, 64 by default.
        epochs: Passes over the data. By default, a number that suits its size, up to 500.
        heat_budget: The mean heat of one trajectory to stay under, in kT. By default 10,000.
        trajectories: The number of noisy runs that are averaged for each answer, 10 by default.
        physics: The model and the bath, by default the paper's.
        clock: The observation time and the step, by default the paper's 0.2 and 0.001.
        random_state: Seeds the training, and the thermal noise in the answers. Once it is fitted,
            the estimator always gives a row the same answer.
        params: What training starts from, by default zeros. A `physics.energy` needs it, and has
            its own `units`.

    Attributes:
        computer_: The trained `Computer`.
        target_shape_: The shape of one row's target, `()` or `(targets,)`.
        seed_: The integer seed that was drawn from `random_state`.
        n_features_in_: The number of columns that it was fitted on.
    """

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train the computer.

        Args:
            X: `(rows, features)`, an array, or a data frame, which may have categories, dates and
                missing values.
            y: `(rows,)` or `(rows, targets)`, the numbers to predict.
            sample_weight: `(rows,)`, by default all 1. A row of twice the weight is seen twice as
                often.

        Returns:
            The fitted estimator itself.

        Raises:
            ValueError: If a setting or the data are invalid, a weight is negative, or all weights
                are zero.
            DivergenceError: If training blows up.
        """
        X, y = self._checked(X, y, multi_output=True, y_numeric=True)
        self.target_shape_ = np.shape(y)[1:]
        rows = Dataset.from_arrays(X, y, regression=True)
        self.computer_ = self._train(*_weighted(rows, sample_weight))
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the targets, from the mean outputs over the trajectories.

        Args:
            X: `(rows, features)`, with the columns that `fit` was given. It must be a data frame if
                that had text or missing values.

        Returns:
            `(rows,)` or `(rows, targets)`, as `y` was in `fit`, and in its units.

        Raises:
            NotFittedError: If `fit` has not been called.
            ValueError: If `X` does not match the training data.
            DivergenceError: If a trajectory blows up.
        """
        outputs = self._outputs(X)
        assert self.computer_.readout is not None
        return self.computer_.readout.invert(outputs).reshape(-1, *self.target_shape_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
