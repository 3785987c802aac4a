"""What a user would otherwise write: each model in plain, vectorised PyMC, with the same priors.

That is `model.build()`, except for the SGED and the SGT. Their distributions would work out the
normalising constants once for each return, which no careful user would do, so here they are worked
out once a month.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from tailcycle.models.returns.skewed import SkewedReturns


def plain_model(model: Any) -> pm.Model:
    if not isinstance(model, SkewedReturns):
        return model.build()
    with pm.Model() as built:
        monthly = model._pymc_monthly()
        pm.Potential("returns", _log_likelihood(model.panel, **monthly))
    return built


def _log_likelihood(
    panel: Any, mean: Any, scale: Any, shape: Any, skew: Any, tail: Any = None
) -> Any:
    k, month = shape, panel.cell_of
    m1, m2, m3 = (
        pt.gammaln(j / k) if tail is None else pt.special.betaln(j / k, (tail + 1 - j) / k)
        for j in (1, 2, 3)
    )
    a = pt.exp(m2 - (m1 + m3) / 2)
    sd = scale / pt.sqrt(1 + (3 - 4 * a**2) * skew**2)
    width = sd * pt.exp((m1 - m3) / 2)
    error = -panel.losses - (mean - 2 * skew * a * sd)[month]
    power = (pt.abs(error) / ((1 + pt.sign(error) * skew[month]) * width[month])) ** k[month]
    fall = power if tail is None else ((tail + 1) / k)[month] * pt.log1p(power)
    return (panel.counts * (pt.log(k / (2 * width)) - m1)).sum() - fall.sum()
