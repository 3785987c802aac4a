"""The two-piece normal as a PyMC distribution."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import Continuous

from tailcycle.distributions.halves import ErrorHalf, Half
from tailcycle.distributions.law import LawRV, Tensor, as_float, methods
from tailcycle.distributions.two_piece import TwoPieceLaw


class TwoPieceNormalLaw(TwoPieceLaw):
    requirement = "sigma > 0, gamma > 0"

    def __init__(self, mu: Tensor, sigma: Tensor, gamma: Tensor) -> None:
        self.mode, self.sigma, self.gamma = mu, sigma, gamma
        self.left, self.right = np.sqrt(2) * sigma / gamma, np.sqrt(2) * sigma * gamma
        self.left_mass = 1 / (1 + gamma**2)

    def half(self, below: Tensor) -> Half:
        return ErrorHalf(as_float(2))

    def conditions(self) -> list[Tensor]:
        return [self.sigma > 0, self.gamma > 0]


class TwoPieceNormalRV(LawRV):
    name = "two_piece_normal"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("TwoPieceNormal", r"\operatorname{TwoPieceNormal}")
    law = TwoPieceNormalLaw


class TwoPieceNormal(Continuous):
    """Two normal halves that meet at the mode: the skew normal of Dionne and Saissi Hassani.

    `pm.SkewNormal` is another law, Azzalini's.

    Args:
        mu: The mode.
        sigma: The scale, above 0. It is divided by `gamma` to the left, and multiplied to the
            right.
        gamma: The skew, above 0. Above 1 it skews to the right.
        **kwargs: PyMC's own, such as `size`.

    Example:
        ```python
        with pm.Model():
            tc.TwoPieceNormal("log_loss", mu=2, sigma=1, gamma=1.5)
        ```
    """

    rv_type = TwoPieceNormalRV
    rv_op = TwoPieceNormalRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = methods(TwoPieceNormalLaw)

    @classmethod
    def dist(cls, mu: Any = 0.0, sigma: Any = 1.0, gamma: Any = 1.0, **kwargs: Any) -> Tensor:
        return super().dist([mu, sigma, gamma], **kwargs)
