"""Every setting of a training run, the named recipes, and defaults that adapt to the data."""

import math
from dataclasses import dataclass, replace

from thermojax.data.dataset import MNIST_SHAPE, Dataset
from thermojax.hardware.device import Imperfections
from thermojax.training.augment import Augment


@dataclass(frozen=True)
class TeacherRecipe:
    """How to train a digital network. The defaults are the paper's teacher.

    Attributes:
        hidden: The widths of its hidden layers.
        epochs: Passes over the data.
        batch_size: Examples per update.
        learning_rate: Constant for `"sgd"`; the peak of a cosine for `"adamw"`.
        weight_decay: As the optimiser understands it.
        optimizer: `"sgd"` or `"adamw"`.
        activation: The name of a function in `jax.nn`.
        input_length: The typical length that its inputs are scaled to.
        init_gain: The deviation of the starting weights, times √fan-in.
        augment: Distortions of its training images.
    """

    hidden: tuple[int, ...] = (32, 32)
    epochs: float = 300
    batch_size: int = 256
    learning_rate: float = 0.2
    weight_decay: float = 1e-4
    optimizer: str = "sgd"
    activation: str = "tanh"
    input_length: float = 1.5
    init_gain: float = 2.0
    augment: Augment | None = None


@dataclass(frozen=True)
class ActionRecipe:
    """The paper's method. The defaults reproduce the paper on MNIST.

    Attributes:
        teacher: Its hidden layers must add up to the computer's hidden units.
        epochs: Class-balanced passes; a pass has as many trajectories as the data have rows.
        batch_size: Trajectories per update. Their gradients add up.
        learning_rate: α in Eqs. 6-7.
        guide_scale: c in b⁰ = −c·A.
        gradient: As in `GuideAction.build`.
    """

    teacher: TeacherRecipe = TeacherRecipe()
    epochs: float = 16.5
    batch_size: int = 1
    learning_rate: float = 1e-5
    guide_scale: float = 220.0
    gradient: str = "compressed"


@dataclass(frozen=True)
class PathwiseRecipe:
    """Training through the simulation.

    Attributes:
        epochs: Passes over the data on the coarse clock.
        batch_size: Examples per update.
        learning_rate: The peak of a warm-up and cosine decay, for `coupling_optimizer`.
        coupling_rate: As in `coupling_optimizer`.
        weight_decay: As in `coupling_optimizer`.
        blur: As in `coupling_optimizer`.
        scale: As in `CrossEntropy`.
        margin: As in `CrossEntropy`.
        heat_weight: As in `Pathwise`.
        heat_budget: As in `Pathwise`.
        coarse_steps: Semi-implicit steps per trajectory.
        fine_epochs: Further passes, at a tenth of the learning rate, on the computer's own clock.
        augment: Distortions of the training images.
        teacher: A network to train first and distil from.
        imperfections: A production line to anticipate. The result obeys its bits and range.
    """

    epochs: float = 20
    batch_size: int = 512
    learning_rate: float = 0.07
    coupling_rate: float = 3.0
    weight_decay: float = 0.03
    blur: float = 1.0
    scale: float = 5.0
    margin: float = 0.0
    heat_weight: float = 0.0
    heat_budget: float | None = 10_000.0
    coarse_steps: int = 20
    fine_epochs: float = 0
    augment: Augment | None = None
    teacher: TeacherRecipe | None = None
    imperfections: Imperfections | None = None


Recipe = ActionRecipe | PathwiseRecipe

_SHIFTS = Augment(MNIST_SHAPE, shift=1.0, rotation=0, stretch=0, share=0.7)

RECIPES: dict[str, Recipe] = {
    "mnist-paper": ActionRecipe(),
    "mnist-quick": PathwiseRecipe(augment=_SHIFTS),
}


def default_recipe(dataset: Dataset, method: str = "pathwise", hidden: int = 64) -> Recipe:
    """Settings for `method`, `"pathwise"` or `"action"`, that suit the data's size and kind."""
    rows, shape = len(dataset), dataset.schema.image_shape
    regression = dataset.schema.class_names is None

    def epochs(batch_size: int, fewest_steps: int, usual: float, most_examples: float) -> float:
        return max(fewest_steps * batch_size, min(usual * rows, most_examples)) / rows

    if method == "pathwise":
        batch_size = int(min(max(2 ** round(math.log2(rows / 64)), 64), 512))
        recipe = PathwiseRecipe(epochs(batch_size, 1500, 20, 3e6), batch_size)
        if shape and len(shape) == 2 and min(shape) >= 20:
            return replace(recipe, augment=replace(_SHIFTS, shape=(shape[0], shape[1])))
        return replace(recipe, blur=0.0)
    if method != "action":
        raise ValueError(f"unknown method {method!r}: choose from pathwise, action")
    if hidden < 2:
        raise ValueError("the action method needs at least 2 hidden units for its teacher's layers")
    teacher = TeacherRecipe((hidden - hidden // 2, hidden // 2), epochs(256, 3000, 300, 1.8e7))
    if regression:
        teacher = replace(teacher, optimizer="adamw", learning_rate=0.01)
    return ActionRecipe(teacher, epochs(1, 200_000, 16.5, 990_000))
