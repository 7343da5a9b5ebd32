"""Priors as plain data, for saved posteriors and results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks import validate_choice
from ..._errors import InputError
from . import joint, scalar
from .scalar import Prior

PRIORS: dict[str, type[Prior]] = {
    prior.kind: prior
    for prior in (
        scalar.NormalPrior,
        scalar.LognormalPrior,
        scalar.GammaPrior,
        scalar.InverseGammaPrior,
        scalar.BetaPrior,
        scalar.UniformPrior,
        scalar.FlatPrior,
        scalar.HistogramPrior,
        joint.NormalInverseChi2Prior,
        joint.KDEPrior,
    )
}


def serialize_prior(prior: Prior) -> dict[str, Any]:
    """The prior's kind and arguments, in types that JSON holds."""
    arguments = {name: np.asarray(value).tolist() for name, value in prior._arguments().items()}
    return {"kind": prior.kind, **arguments}


def deserialize_prior(stored: Mapping[str, Any]) -> Prior:
    """The inverse of `serialize_prior`."""
    arguments = dict(stored)
    kind = validate_choice("prior", arguments.pop("kind", None), PRIORS)
    try:
        return PRIORS[kind](**arguments)
    except TypeError:
        raise InputError(f"a {kind} prior cannot be made from {', '.join(arguments)}") from None
