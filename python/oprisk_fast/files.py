"""Loss files, a workshop's sheets, the model file and the result JSON."""

from .lossfile.losses import Losses
from .lossfile.reader import read_losses
from .workflow.cells.workshops import read_workshop
from .workflow.correlations import read_correlation
from .workflow.family_choice import Findings
from .workflow.inspection import Inspection, inspect_losses
from .workflow.loss_fit import fit_losses
from .workflow.model import Model, Run, load_model
from .workflow.model_difference import Difference, DifferenceStep, diff_models
from .workflow.result_file import load_result
from .workflow.validation.pack import Validation, validate_model

__all__ = [
    "Difference",
    "DifferenceStep",
    "Findings",
    "Inspection",
    "Losses",
    "Model",
    "Run",
    "Validation",
    "diff_models",
    "fit_losses",
    "inspect_losses",
    "load_model",
    "load_result",
    "read_correlation",
    "read_losses",
    "read_workshop",
    "validate_model",
]
