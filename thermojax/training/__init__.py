"""One training loop, `fit`, and the objectives and transforms that plug into it."""

from thermojax.training.action import GuideAction, ObservedAction
from thermojax.training.augment import Augment, InputNoise
from thermojax.training.calibration import Calibration, calibrate
from thermojax.training.evolution import Retrained, retrain
from thermojax.training.guide import guide_paths
from thermojax.training.interfaces import (
    HasPhysics,
    MayBeUntraceable,
    Objective,
    RunsOnChips,
    Transform,
)
from thermojax.training.kernel import KernelTeacher
from thermojax.training.loop import Fit, fit
from thermojax.training.losses import CrossEntropy, squared_error
from thermojax.training.noising import ReversedAction
from thermojax.training.optimizer import coupling_optimizer
from thermojax.training.pathwise import Pathwise
from thermojax.training.teacher import Distil, Supervised, Teacher

__all__ = [
    "Augment",
    "Calibration",
    "CrossEntropy",
    "Distil",
    "Fit",
    "GuideAction",
    "HasPhysics",
    "InputNoise",
    "KernelTeacher",
    "MayBeUntraceable",
    "Objective",
    "ObservedAction",
    "Pathwise",
    "Retrained",
    "ReversedAction",
    "RunsOnChips",
    "Supervised",
    "Teacher",
    "Transform",
    "calibrate",
    "coupling_optimizer",
    "fit",
    "guide_paths",
    "retrain",
    "squared_error",
]
