"""For each command, the kernels that a second process compiles before the command needs them."""

from tailcycle.compiled.kernel import Kernel
from tailcycle.inference.posterior_kernel import log_posterior
from tailcycle.models.fast.kernels.effects import pooled_effects
from tailcycle.models.fast.kernels.pooling import pooled
from tailcycle.models.losses.fast.kernels.external import with_external
from tailcycle.models.losses.fast.kernels.ledger import ledger_likelihood
from tailcycle.models.losses.severity.free_tail_kernel import mixture
from tailcycle.models.returns.kernels.skewed import sged_likelihood
from tailcycle.risk.area_kernel import areas
from tailcycle.risk.compound_kernel import year_transform

_OF_CAPITAL = pooled_effects, log_posterior, with_external, year_transform, mixture, areas

COMPILED_AHEAD: dict[str, tuple[Kernel, ...]] = {
    "demo": (log_posterior, ledger_likelihood, *_OF_CAPITAL),
    "tails": (log_posterior, sged_likelihood),
    "forecast": (pooled, sged_likelihood),
    "capital": _OF_CAPITAL,
}
