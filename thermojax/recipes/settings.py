"""Every setting of a training run."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

from thermojax.hardware.device import Imperfections
from thermojax.training.teachers.augment import Augment, InputNoise

USUAL_HIDDEN = 64  # as in the paper


class Default(float):
    """A default value that the user did not set, so one that suits the computer may replace it."""


@dataclass(frozen=True)
class TeacherRecipe:
    """How to train a digital neural network. The defaults are the paper's teacher.

    Attributes:
        hidden: The widths of its hidden layers, by default (32, 32).
        epochs: Passes over the data, 300 by default.
        batch_size: Examples per update, 256 by default.
        learning_rate: Constant for `"sgd"`; the peak of a warm-up and cosine decay for `"adamw"`.
            By default 0.2.
        weight_decay: Each update shrinks the parameters by this × the learning rate, as a fraction
            of their size. By default 1e-4.
        optimizer: `"sgd"` (the default) or `"adamw"`.
        activation: The name of a function in `jax.nn`, by default `"tanh"`.
        input_length: The root-mean-square Euclidean length that its inputs are scaled to, by
            default 1.5.
        init_gain: The standard deviation of the starting weights, times √fan-in. By default 2.
        augment: Distortions of its training inputs, by default none.
        penalties: Candidates for α, in a penalty of α/2 × the squared weights on the loss summed
            over all rows. Cross-validation picks one. By default there is no penalty.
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
    """A teacher by kernel ridge regression, a `KernelTeacher`, which tunes itself.

    Its scores for classes run from about 0 to 1, so they need a `teacher_temperature` well under 1.
    `default_recipe` gives it 0.04.

    Attributes:
        most_rows: It learns from this many rows at most, since its time grows as their cube. By
            default 6,000.
    """

    most_rows: int = 6000


@dataclass(frozen=True)
class ActionRecipe:
    """The paper's method. The defaults reproduce the paper on MNIST.

    A digital teacher is trained first. Its activations A set the biases b⁰ = −c·A of a guide, an
    uncoupled computer at zero temperature. The computer then descends the Onsager-Machlup action S
    of the guide's paths, θ ← θ − α ∂S/∂θ (Eqs. 6-7).

    Attributes:
        teacher: How to train the teacher, by default as in the paper. Its hidden layers must add up
            to the computer's hidden units.
        epochs: Class-balanced passes, 16.5 by default. A pass has as many trajectories as the data
            have rows.
        batch_size: Trajectories per update, 1 by default. Their gradients add up.
        learning_rate: α, by default 1e-5. Inputs that are shorter than MNIST's get larger steps for
            the input couplings and the biases, to make up for it.
        coupling_rate: The step of the couplings between units, relative to α. By default 1.
        guide_scale: c, by default 220.
        gradient: `"autodiff"` differentiates the full action; `"analytic"` is Eqs. 8-10;
            `"compressed"`, the default, is Eqs. 8-10 with the steps reduced to a few functions of
            time.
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

    Give it to a pathwise recipe, as in `recipe.choose(start=Stream())`.

    Attributes:
        period: The time for each answer. By default, the duration of the computer's clock.
        fade_end: The fraction of the period over which one input fades into the next. If you give
            none, it is 0.4, but a computer that has a fade keeps it.
        output_rest: Where biases first hold a new classifier's outputs, in thermal lengths; 4 by
            default. A constant bias costs no work, and far from zero a unit is stiffer, and so
            quieter and quicker.
        shape_fade: Whether training then optimises the shape of that fade, and keeps the new one if
            it is better. False by default.
    """

    period: float | None = None
    fade_end: float = Default(0.4)
    output_rest: float = Default(4.0)
    shape_fade: bool = False


@dataclass(frozen=True)
class Wiring:
    """Sparse layers, in which every unit has few bonds.

    Give it to a pathwise recipe, as in `recipe.choose(wiring=Wiring())`.

    Attributes:
        layers: The sizes of the hidden layers, by default (600, 160).
        bonds: The most bonds that any unit or input has: at least 2, and by default 16.
        epochs: Passes that first choose the bonds of an untrained computer, by magnitude pruning of
            dense layers. With 0, the default, it keeps the random bonds of a `topology.funnel`.
        layer_epochs: Further passes on the chosen bonds, layer by layer, which need `epochs`. They
            are far cheaper than passes through the simulation. By default 0.
        layer_rate: The peak learning rate of those passes, 0.03 by default.
        regrow: Whether a unit that pruning leaves short of bonds to the layer before gets new ones.
            False by default.
    """

    layers: tuple[int, ...] = (600, 160)
    bonds: int = 16
    epochs: float = 0
    layer_epochs: float = 0
    layer_rate: float = 0.03
    regrow: bool = False


@dataclass(frozen=True)
class PathwiseRecipe:
    """Training by backpropagation through the simulated Langevin dynamics.

    Each update lowers, with `training.coupling_optimizer`,

        loss + heat_weight · ⟨heat⟩ + λ · ⟨heat⟩/heat_budget,

    where the loss is the cross-entropy or the mean squared error of the outputs, and the Lagrange
    multiplier λ is adjusted until the budget is met.

    Attributes:
        epochs: Passes over the data on the coarse clock, 20 by default.
        batch_size: Examples per update, 256 by default.
        learning_rate: The peak of a warm-up and cosine decay, 0.04 by default.
        coupling_rate: The step of the couplings between units, relative to the input couplings'. By
            default 3.
        weight_decay: Each update shrinks the input couplings by this × the learning rate, as a
            fraction of their size. By default 0.03.
        blur: For pictures, the standard deviation in pixels of a Gaussian blur of the input
            couplings' steps. By default 1.
        scale: The factor that turns a classifier's outputs, in thermal lengths, into logits. By
            default 5.
        margin: By how much the right output must win, in thermal lengths. By default 0.
        heat_weight: Adds this × the mean heat, in kT, to the loss. By default 0.
        heat_budget: The mean heat to stay under, in kT: 10,000 by default, or None for no limit. If
            it binds, the computer ends within a tenth under it.
        coarse_steps: Semi-implicit steps per trajectory on the coarse clock, 20 by default. More
            are taken if the couplings need them to stay stable.
        fine_epochs: Further passes, at a tenth of the learning rate, on the computer's own clock.
            By default 0.
        augment: Distortions of the training inputs, by default none.
        teacher: A digital model to train first and distil from, by default none.
        teacher_weight: The teacher's share of the blend of its answers with the true targets. By
            default 0.8.
        teacher_temperature: Divides the teacher's logits before the softmax. By default 2.
        imperfections: The process variation and non-idealities of a production line, to train
            against. The result obeys its bits and range. By default the hardware is ideal.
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

        Args:
            **changes: New values for any fields of `PathwiseRecipe`; `start`, which is `"zero"`,
                `"uncoupled"`, a `Stream`, or `"stream"` for the default one; and `wiring`, a
                `Wiring`.

        Returns:
            A `ComposedRecipe`, which keeps any start or wiring of this recipe that is not changed.

        Raises:
            TypeError: If a name is none of these.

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
    """A `PathwiseRecipe` with a start and a wiring, which may be combined freely.

    It also has every field of `PathwiseRecipe`. `PathwiseRecipe.choose` makes one.

    Attributes:
        start: How each answer begins: at `"zero"`; `"uncoupled"`, in the equilibrium of uncoupled,
            unbiased units; or with no reset, for a `Stream`. By default the computer keeps its own.
        wiring: Sparse layers. By default the computer keeps its own graph, and a new one has all
            its units coupled.
    """

    start: str | Stream | None = None
    wiring: Wiring | None = None

    def _choices(self) -> dict[str, Any]:
        return {"start": self.start, "wiring": self.wiring}


@dataclass(frozen=True)
class StreamRecipe(PathwiseRecipe):
    """A `PathwiseRecipe` for a computer that is never reset.

    It has every field of `PathwiseRecipe`, and is short for `choose(start=Stream(period, fade_end,
    output_rest))`.

    Attributes:
        period: The time for each answer. By default, the duration of the computer's clock.
        fade_end: The fraction of the period over which one input fades into the next. If you give
            none, it is 0.4, but a computer that has a fade keeps it.
        output_rest: Where biases first hold a new classifier's outputs, in thermal lengths; 4 by
            default.
    """

    period: float | None = Stream.period
    fade_end: float = Stream.fade_end
    output_rest: float = Stream.output_rest

    def _choices(self) -> dict[str, Any]:
        return {"start": Stream(self.period, self.fade_end, self.output_rest)}


@dataclass(frozen=True)
class SparseRecipe(PathwiseRecipe):
    """A `PathwiseRecipe` for sparse layers, in which every unit has few bonds.

    It has every field of `PathwiseRecipe`, and is short for `choose(wiring=Wiring(layers, bonds,
    wiring_epochs))`.

    Attributes:
        layers: The sizes of the hidden layers, by default (600, 160).
        bonds: The most bonds that any unit or input has: at least 2, and by default 16.
        wiring_epochs: Passes that first choose the bonds, by magnitude pruning of dense layers.
            With 0, the default, the bonds are random.
    """

    layers: tuple[int, ...] = Wiring.layers
    bonds: int = Wiring.bonds
    wiring_epochs: float = Wiring.epochs

    def _choices(self) -> dict[str, Any]:
        return {"wiring": Wiring(self.layers, self.bonds, self.wiring_epochs)}


@dataclass(frozen=True)
class GeneratorRecipe:
    """How to train a `Generator`, as the decoder of a variational autoencoder.

    The loss is the reconstruction error of the pixels, plus four weighted terms. Three of them use
    a perceptual network: a small convolutional classifier that is trained first.

    Attributes:
        latent: The number of units in the first stage, which are pure thermal noise. By default 16.
        hidden: The sizes of the stages between that and the pixels, by default (256, 512).
        epochs: Passes over the data, 30 by default.
        batch_size: Examples per update, 128 by default.
        learning_rate: The peak of a warm-up and cosine decay, for Adam. By default 0.002.
        heat_budget: The mean heat of a picture to stay under, in kT: 100,000 by default, or None
            for no limit.
        code_weight: The weight of the Kullback-Leibler divergence of the encoder's codes from
            Gaussian noise. By default 1.5.
        likeness_weight: The weight of a reconstruction's error in the perceptual network's
            features. By default 30.
        spread_weight: The weight of the energy distance between generated and real pictures in
            those features. By default 30.
        class_weight: The weight of that network's cross-entropy on generated pictures, if there are
            labels. By default 3.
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
    """How to train a computer that listens: one that is driven by a sound or a time series.

    The computer has slow units with inertia, and may have a filter bank of resonators before them.
    Training also chooses every unit's mass and mobility. `default_recipe` suits these settings to
    the recordings.

    Attributes:
        frame: The number of samples that training takes as one, 1 by default. No slow unit is
            quicker than that.
        tail: The number of frames that the units get after a recording, before they are read. By
            default 4.
        hidden: The number of slow units, besides the outputs. By default 64.
        resonators: The number of resonators for each channel, by default none. They respond to what
            changes within a frame, and need a frame of 8 samples or more.
        quality: Their Q before training: the frequency over the bandwidth. By default 8.
        heat_budget: The mean work of a recording to stay under, in kT: 3e8 by default, or None for
            no limit. Resonators are driven as hard as it allows.
        epochs: Passes over the data, 200 by default.
        batch_size: Examples per update, 32 by default.
        learning_rate: The peak of a warm-up and cosine decay, 0.006 by default.
        weight_decay: The decoupled weight decay of the couplings, 0.1 by default.
        ear_updates: The number of updates that train the resonators too, by default none. Each
            takes as long as a hundred others.
        copies: The number of further versions of each recording for the resonators, at other speeds
            and with added noise. By default none.
        stretch: Training warps time by up to this share, 0.1 by default.
        gain_scatter: Training changes each channel's or band's gain by about this share, 0.1 by
            default.
        noise: The standard deviation of the noise that training adds to each frame of a
            standardised series, 0.1 by default.
        imperfections: The process variation and non-idealities of a production line, to train
            against. By default the hardware is ideal.

    Raises:
        ValueError: If `frame`, `tail`, `hidden`, `quality` or `heat_budget` is not positive, a
            count is negative, or resonators come with `imperfections` or a frame under 8 samples.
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
