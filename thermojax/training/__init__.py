"""One training loop, `fit`, and the objectives and transforms that plug into it."""

from thermojax.training.device.calibration import Calibration, calibrate
from thermojax.training.device.evolution import Retrained, retrain
from thermojax.training.device.instrument import DeviceError
from thermojax.training.device.learning import Learned, learn_on_chip
from thermojax.training.fitting.interfaces import (
    HasPhysics,
    MayBeUntraceable,
    Objective,
    RunsOnChips,
    Transform,
)
from thermojax.training.fitting.loop import Fit, fit
from thermojax.training.fitting.optimizer import coupling_optimizer
from thermojax.training.fitting.sgd import plain_sgd
from thermojax.training.objectives.action import GuideAction, ObservedAction
from thermojax.training.objectives.guide import guide_paths
from thermojax.training.objectives.likelihood import Likelihood
from thermojax.training.objectives.losses import CrossEntropy, squared_error
from thermojax.training.objectives.noising import ReversedAction
from thermojax.training.objectives.pathwise import Pathwise
from thermojax.training.teachers.augment import Augment, InputNoise
from thermojax.training.teachers.kernel import KernelTeacher
from thermojax.training.teachers.network import Distil, Supervised, Teacher

__all__ = [
    "Augment",
    "Calibration",
    "CrossEntropy",
    "DeviceError",
    "Distil",
    "Fit",
    "GuideAction",
    "HasPhysics",
    "InputNoise",
    "KernelTeacher",
    "Learned",
    "Likelihood",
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
    "learn_on_chip",
    "plain_sgd",
    "retrain",
    "squared_error",
]
