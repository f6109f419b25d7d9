"""Every setting of a training run."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

from thermojax.hardware.device import Imperfections
from thermojax.training.teachers.augment import Augment, InputNoise

USUAL_HIDDEN = 64  # as in the paper


class Default(float):
    """A number that nobody chose. So it may give way to what suits the computer better."""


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
        augment: Distortions of its training inputs.
        penalties: Candidates for α, in a penalty of α/2 × the squared weights on the loss summed
            over all rows. Cross-validation picks one.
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
    augment: Augment | InputNoise | None = None
    penalties: tuple[float, ...] = ()


@dataclass(frozen=True)
class KernelRecipe:
    """A `KernelTeacher`, which tunes itself. Its scores for classes run from about 0 to 1.

    Attributes:
        most_rows: It learns from this many at most, since its time grows as their cube.
    """

    most_rows: int = 6000


@dataclass(frozen=True)
class ActionRecipe:
    """The paper's method. The defaults reproduce the paper on MNIST.

    Attributes:
        teacher: Its hidden layers must add up to the computer's hidden units.
        epochs: Class-balanced passes; a pass has as many trajectories as the data have rows.
        batch_size: Trajectories per update. Their gradients add up.
        learning_rate: α in Eqs. 6-7.
        coupling_rate: The step of the couplings between units, relative to α.
        guide_scale: c in b⁰ = −c·A.
        gradient: As in `GuideAction.build`.
    """

    teacher: TeacherRecipe = TeacherRecipe()
    epochs: float = 16.5
    batch_size: int = 1
    learning_rate: float = 1e-5
    coupling_rate: float = 1.0
    guide_scale: float = 220.0
    gradient: str = "compressed"


@dataclass(frozen=True)
class Stream:
    """The start of a computer that is never reset. Its heat is the work on its units.

    Attributes:
        period: The time for each answer. By default, the duration of the computer's clock.
        fade_end: The fraction of the period over which one input fades into the next. If you
            give none, a computer that has a fade keeps it.
        output_rest: Where biases first hold a classifier's outputs, in thermal lengths. A constant
            bias costs no work, and far from zero a unit is stiffer, and so quieter and quicker.
        shape_fade: Whether training then bends that fade, and keeps the new one if it is better.
    """

    period: float | None = None
    fade_end: float = Default(0.4)
    output_rest: float = Default(4.0)
    shape_fade: bool = False


@dataclass(frozen=True)
class Wiring:
    """Sparse layers, in which every unit has few bonds.

    Attributes:
        layers: The sizes of the hidden layers.
        bonds: The most that any unit or input has.
        epochs: Passes that first choose the bonds of an untrained computer, by pruning dense
            layers. With none, it keeps the random bonds of a `topology.funnel`.
        layer_epochs: Further passes on the chosen bonds, layer by layer. They are far cheaper
            than passes through the simulation.
        layer_rate: Their learning rate.
        regrow: Whether a unit that pruning leaves short of bonds to the layer before gets new ones.
    """

    layers: tuple[int, ...] = (600, 160)
    bonds: int = 16
    epochs: float = 0
    layer_epochs: float = 0
    layer_rate: float = 0.03
    regrow: bool = False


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
        heat_budget: The mean heat to stay under, in kT. If it binds, the computer ends within a
            tenth under it.
        coarse_steps: Semi-implicit steps per trajectory.
        fine_epochs: Further passes, at a tenth of the learning rate, on the computer's own clock.
        augment: Distortions of the training inputs.
        teacher: A digital model to train first and distil from.
        teacher_weight: As `weight` in `Distil`.
        teacher_temperature: As `temperature` in `Distil`.
        imperfections: A production line to anticipate. The result obeys its bits and range.
    """

    epochs: float = 20
    batch_size: int = 256
    learning_rate: float = 0.04
    coupling_rate: float = 3.0
    weight_decay: float = 0.03
    blur: float = 1.0
    scale: float = 5.0
    margin: float = 0.0
    heat_weight: float = 0.0
    heat_budget: float | None = 10_000.0
    coarse_steps: int = 20
    fine_epochs: float = 0
    augment: Augment | InputNoise | None = None
    teacher: TeacherRecipe | KernelRecipe | None = None
    teacher_weight: float = 0.8
    teacher_temperature: float = 2.0
    imperfections: Imperfections | None = None

    def choose(self, **changes: Any) -> "ComposedRecipe":
        """The same recipe with these changes, which may include a `start` and a `wiring`.

        >>> SparseRecipe(bonds=8).choose(start=Stream(period=2.0), heat_budget=500.0).wiring.bonds
        8
        """
        changes = self._choices() | changes
        changes |= {"start": Stream()} if changes.get("start") == "stream" else {}
        return as_kind(ComposedRecipe, self, **changes)

    def _choices(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class ComposedRecipe(PathwiseRecipe):
    """Pathwise training with every choice, each independent of the others and of the settings.

    Attributes:
        start: `"zero"`, `"uncoupled"`, or a `Stream`. By default the computer keeps its own.
        wiring: By default it keeps its own graph, and a new one has all its units coupled.
    """

    start: str | Stream | None = None
    wiring: Wiring | None = None

    def _choices(self) -> dict[str, Any]:
        return {"start": self.start, "wiring": self.wiring}


@dataclass(frozen=True)
class StreamRecipe(PathwiseRecipe):
    """Short for `choose(start=Stream(period, fade_end, output_rest))`."""

    period: float | None = Stream.period
    fade_end: float = Stream.fade_end
    output_rest: float = Stream.output_rest

    def _choices(self) -> dict[str, Any]:
        return {"start": Stream(self.period, self.fade_end, self.output_rest)}


@dataclass(frozen=True)
class SparseRecipe(PathwiseRecipe):
    """Short for `choose(wiring=Wiring(layers, bonds, wiring_epochs))`."""

    layers: tuple[int, ...] = Wiring.layers
    bonds: int = Wiring.bonds
    wiring_epochs: float = Wiring.epochs

    def _choices(self) -> dict[str, Any]:
        return {"wiring": Wiring(self.layers, self.bonds, self.wiring_epochs)}


@dataclass(frozen=True)
class GeneratorRecipe:
    """How to train a `Generator`.

    Attributes:
        latent: The units of the first stage, which are pure thermal noise.
        hidden: The sizes of the stages between that and the pixels.
        epochs: Passes over the data.
        batch_size: Examples per update.
        learning_rate: The peak of a warm-up and cosine decay, for Adam.
        heat_budget: The mean heat of a picture to stay under, in kT.
        code_weight: Of the distance between the encoder's codes and thermal noise.
        likeness_weight: Of a reconstruction's error in a convolutional network's features.
        spread_weight: Of the distance between generated and real pictures in those features.
        class_weight: Of that network's cross-entropy on generated pictures.
    """

    latent: int = 16
    hidden: tuple[int, ...] = (256, 512)
    epochs: float = 30
    batch_size: int = 128
    learning_rate: float = 2e-3
    heat_budget: float | None = 100_000.0
    code_weight: float = 1.5
    likeness_weight: float = 30.0
    spread_weight: float = 30.0
    class_weight: float = 3.0


@dataclass(frozen=True)
class SignalRecipe:
    """How to train a computer that listens.

    Attributes:
        frame: The samples that training takes as one. No slow unit is quicker than that.
        tail: The frames that the units get after a recording, before they are read.
        hidden: The slow units, besides the outputs.
        resonators: For each channel. They hear what changes within a frame.
        quality: Their Q before training: the frequency over the bandwidth.
        heat_budget: The mean work of a recording to stay under, in kT. Resonators are driven as
            hard as it allows.
        epochs: Passes over the data.
        batch_size: Examples per update.
        learning_rate: The peak of a cosine.
        weight_decay: Of the couplings.
        ear_updates: Those that train the resonators too. Each takes as long as a hundred others.
        copies: More versions of each recording for the resonators, at other speeds and with hiss.
        stretch: Training warps time by up to this share.
        gain_scatter: And changes each channel's or band's gain by about this share.
        noise: And adds this much to each frame of a standardised series.
        imperfections: A production line to anticipate, if there are no resonators.
    """

    frame: int = 1
    tail: int = 4
    hidden: int = USUAL_HIDDEN
    resonators: int = 0
    quality: float = 8.0
    heat_budget: float | None = 3e8
    epochs: float = 200
    batch_size: int = 32
    learning_rate: float = 0.006
    weight_decay: float = 0.1
    ear_updates: int = 0
    copies: int = 0
    stretch: float = 0.1
    gain_scatter: float = 0.1
    noise: float = 0.1
    imperfections: Imperfections | None = None

    def __post_init__(self) -> None:
        for name in ("frame", "tail", "hidden", "quality", "heat_budget"):
            if (value := getattr(self, name)) is not None and not 0 < value < float("inf"):
                raise ValueError(f"{name} must be positive, not {value}")
        if min(self.resonators, self.ear_updates, self.copies) < 0:
            raise ValueError("resonators, ear_updates and copies cannot be negative")
        if self.resonators and self.frame < 8:
            raise ValueError(
                f"resonators need a frame of 8 samples or more, not {self.frame}: short series "
                "need none"
            )
        if self.resonators and self.imperfections:
            raise ValueError("training cannot anticipate a production line's flaws in resonators")


Recipe = ActionRecipe | PathwiseRecipe
AnyRecipe = Recipe | SignalRecipe | GeneratorRecipe
Kind = TypeVar("Kind", bound=PathwiseRecipe)


def as_kind(kind: type[Kind], recipe: PathwiseRecipe, **changes: Any) -> Kind:
    """A recipe of this `kind`, with the settings that all pathwise recipes share."""
    return kind(
        **{each.name: getattr(recipe, each.name) for each in fields(PathwiseRecipe)} | changes
    )
