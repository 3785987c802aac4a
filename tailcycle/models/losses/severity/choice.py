"""Which law of losses a `severity=` means, whether its formulas agree, and how it is saved."""

from copy import deepcopy
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.functions import NUMPY
from tailcycle.inference.own_classes import KeptLaw, own_law, subclasses
from tailcycle.inference.priors import Prior
from tailcycle.models.losses.severity import laws
from tailcycle.models.losses.severity.free_tail import FreeTail
from tailcycle.models.losses.severity.law import SeverityLaw

FREE = "free"


def named_laws() -> dict[str, type[SeverityLaw]]:
    kinds = (kind for kind in subclasses(SeverityLaw) if kind.__module__ == laws.__name__)
    return {FREE: FreeTail} | {kind.__name__.lower(): kind for kind in kinds}


def chosen_law(severity: Any) -> tuple[SeverityLaw, str | KeptLaw]:
    """The law, and what to keep among the model's arguments."""
    named = named_laws()
    if isinstance(severity, str):
        if severity.lower() not in named:
            raise InputError(
                f"severity must be {', '.join(named)} or a SeverityLaw; got {severity!r}"
            )
        return named[severity.lower()](), severity.lower()
    kept = own_law(severity, SeverityLaw, _checked_values, "severity")
    return deepcopy(kept.law), kept  # a copy, since it may keep what it learns in `priors`


def _checked_values(law: SeverityLaw) -> Floats:
    """Some quantiles, at parameters that are not special. A density that is not the slope of the
    survival function would give a fit that converges, and a wrong capital."""
    law = deepcopy(law)
    priors = law.priors(np.exp(np.linspace(0.1, 4, 40)), 1.0)
    p = {name: Prior(**spec).frozen().ppf(0.6) for name, spec in priors.items()}
    chances, mu = np.array([0.9, 0.5, 0.1, 0.001]), law.centre(p, 0.0, NUMPY)
    y = law.inverse(np.log(chances), mu, p, NUMPY)
    below, at, above = (np.exp(law.log_survival(y + h, mu, p, NUMPY)) for h in (-1e-5, 0, 1e-5))
    name, density = type(law).__name__, np.exp(law.log_density(y, mu, p, NUMPY))
    if not np.allclose(at, chances, rtol=1e-3):
        raise InputError(f"{name}.log_survival must fall from 0, and inverse must undo it")
    if not np.allclose(density, (below - above) / 2e-5, rtol=1e-2):
        raise InputError(
            f"{name}.log_density does not agree with its log_survival. Both are of y, the log of a"
            " loss: the density of y is that of the loss, times the loss"
        )
    if (moments := law.partial_moments(y + np.array([[-1e-5], [1e-5]]), mu, p)) is not None:
        slope = (moments[1][0] - moments[1][1]) / 2e-5
        if not np.allclose([moments[0][0], slope], [below, np.exp(y) * density], rtol=1e-2, atol=0):
            raise InputError(f"{name}.partial_moments does not agree with its log_survival")
    return y
