"""The recipes of the shipped computers, chosen on rows held out of the training sets."""

from collections.abc import Mapping
from dataclasses import replace

from thermojax.data.dataset import MNIST_SHAPE
from thermojax.hardware import Imperfections, load_line
from thermojax.recipes.settings import (
    ActionRecipe,
    ComposedRecipe,
    GeneratorRecipe,
    PathwiseRecipe,
    Recipe,
    SignalRecipe,
    SparseRecipe,
    Stream,
    StreamRecipe,
    TeacherRecipe,
    Wiring,
    as_kind,
)
from thermojax.training import Augment

_TEACHER = TeacherRecipe(
    hidden=(384, 128),
    epochs=40,
    batch_size=128,
    learning_rate=2e-3,
    weight_decay=0.1,
    optimizer="adamw",
    activation="relu",
    input_length=20.0,
    init_gain=1.0,
    augment=Augment(MNIST_SHAPE),
)
_BEST = PathwiseRecipe(
    epochs=140,
    fine_epochs=3,
    weight_decay=0.02,
    scale=8.0,
    margin=0.1,
    heat_budget=10_500.0,
    augment=Augment(MNIST_SHAPE, shift=1.0, rotation=8, stretch=0.07, share=0.7),
    teacher=_TEACHER,
)
_SHORTER = replace(_BEST, epochs=40, fine_epochs=0, weight_decay=0.03, scale=5.0, margin=0.0)

# By name, the recipes that give a dense computer that starts from x = 0.
RECIPES: Mapping[str, Recipe] = {
    "mnist-paper": ActionRecipe(),
    "mnist-best": _BEST,
    "mnist-low-heat": PathwiseRecipe(
        epochs=100,
        batch_size=512,
        learning_rate=0.004,
        coupling_rate=10.0,
        weight_decay=0.0,
        blur=0.5,
        scale=3.0,
        margin=0.4,
        heat_budget=300.0,
        coarse_steps=10,
    ),
    "mnist-4bit": replace(_SHORTER, imperfections=Imperfections(bits=4, coupling_range=(1.0, 7.0))),
    "mnist-robust": replace(
        _SHORTER, imperfections=Imperfections(coupling_scatter=0.2, bias_scatter=0.2)
    ),
    "fashion-best": PathwiseRecipe(
        epochs=110,
        fine_epochs=3,
        learning_rate=0.03,
        weight_decay=0.005,
        blur=0.8,
        scale=6.0,
        heat_budget=11_000.0,
        augment=Augment(MNIST_SHAPE, shift=1.0, rotation=0, stretch=0, share=0.4),
        teacher=replace(
            _TEACHER, augment=Augment(MNIST_SHAPE, shift=1.0, rotation=0, stretch=0.05, share=0.5)
        ),
    ),
}

# By name, the other recipes: streams, sparse chips, a generator and a computer for sound.
SPECIAL_RECIPES: Mapping[str, Recipe | GeneratorRecipe | SignalRecipe] = {
    "mnist-stream": as_kind(
        StreamRecipe,
        replace(_BEST, epochs=90, fine_epochs=1, weight_decay=0.008, heat_budget=8800.0),
    ),
    "mnist-stream-frugal": StreamRecipe(
        epochs=20,
        learning_rate=0.01,
        weight_decay=0.0,
        blur=0.7,
        scale=12.0,
        heat_budget=95.0,
        coarse_steps=30,
        period=2.0,
        fade_end=0.9,
        output_rest=5.0,
    ),
    "mnist-lattice": SparseRecipe(
        epochs=0.5,
        batch_size=128,
        learning_rate=0.002,
        coupling_rate=0.5,
        weight_decay=0.0,
        scale=4.0,
        heat_budget=None,
        coarse_steps=10,
        augment=Augment(MNIST_SHAPE, shift=1.0, rotation=8, stretch=0.07, share=0.5),
        wiring_epochs=36,
    ),
    "mnist-chip": ComposedRecipe(
        epochs=1,
        batch_size=128,
        learning_rate=0.002,
        coupling_rate=0.5,
        weight_decay=0.002,
        scale=4.0,
        coarse_steps=80,
        augment=_BEST.augment,
        teacher=replace(_TEACHER, epochs=25),
        imperfections=load_line("reference"),
        start=Stream(period=2.0, fade_end=0.8, output_rest=0.0),
        wiring=Wiring(epochs=36, layer_epochs=100, regrow=True),
    ),
    "mnist-generator": GeneratorRecipe(),
    "spoken-digits": SignalRecipe(
        frame=80,
        tail=10,
        hidden=214,
        resonators=32,
        epochs=380,
        learning_rate=0.005,
        weight_decay=0.08,
        ear_updates=40,
        copies=3,
        stretch=0.25,
        gain_scatter=0.2,
    ),
}
