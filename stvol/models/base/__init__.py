"""The protocol that a model family fulfils, and that the verbs and estimation methods rely on."""

from stvol.models.base.data import DataSpec, EstimationError, Sample, SimulatedPaths
from stvol.models.base.estimates import Estimate, EstimationStep, WarmStart
from stvol.models.base.lags import check_order, lag_names
from stvol.models.base.model import FAMILIES, LATER_OPTION, EstimatorProtocol, Model
from stvol.models.base.problem import (
    REGIME_OUTPUTS,
    BatchOutput,
    LikelihoodProblem,
    MomentConditions,
    Problem,
    ProblemBatch,
    regime_record,
)

__all__ = [
    "BatchOutput",
    "DataSpec",
    "Estimate",
    "EstimationError",
    "EstimationStep",
    "EstimatorProtocol",
    "FAMILIES",
    "LATER_OPTION",
    "LikelihoodProblem",
    "Model",
    "MomentConditions",
    "Problem",
    "ProblemBatch",
    "REGIME_OUTPUTS",
    "Sample",
    "SimulatedPaths",
    "WarmStart",
    "check_order",
    "lag_names",
    "regime_record",
]
