"""What the laws share: two half-laws joined at a mode, and the beta prime tail."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailcycle.arrays import Floats, Ints

type Values = Floats | float
type Size = int | tuple[int, ...] | None

# Past this log, the first term of the beta prime tail is exact to rounding, and it cannot underflow
# where the argument of the incomplete beta function would.
FAR_LOG = 100.0


@dataclass(frozen=True)
class TwoPiece:
    """X = mode - left * U with probability `left_mass`, else mode + right * U, for some U >= 0."""

    mode: Values
    left: Values
    right: Values
    left_mass: Values

    def __getitem__(self, at: Ints) -> "TwoPiece":
        return TwoPiece(*(np.take(values, at) for values in vars(self).values()))

    def distance(self, x: Values) -> Floats:
        """Return the value of U that gives `x`."""
        offset = np.subtract(x, self.mode)
        return np.abs(offset) / np.where(offset < 0, self.left, self.right)

    def cdf(self, x: Values, tail: Values) -> Floats:
        """Return P(X <= x), given `tail` = P(U > distance(x))."""
        below = np.less(x, self.mode)
        return np.where(below, self.left_mass * tail, 1 - (1 - self.left_mass) * tail)

    def tail(self, probability: Values) -> Floats:
        """Return P(U > u) at the u that gives this quantile of X."""
        probability = np.asarray(probability)
        return np.minimum(probability / self.left_mass, (1 - probability) / (1 - self.left_mass))

    def quantile(self, probability: Values, distance: Values) -> Floats:
        """Return the quantile of X, given the `distance` that U passes with `tail(probability)`."""
        below = np.less(probability, self.left_mass)
        return self.mode + np.where(below, -self.left, self.right) * distance

    def lower_mean(self, x: Values, mean: Values, tail: Values, tail_moment: Values) -> Floats:
        """Return E[X | X <= x], given E[X], P(U > u) and E[U; U > u] at u = distance(x)."""
        above_mode = mean - self.mode - (1 - self.left_mass) * self.right * tail_moment
        offset = np.where(
            np.less(x, self.mode), -self.left_mass * self.left * tail_moment, above_mode
        )
        mass = self.cdf(x, tail)
        # Where the mass underflows, what there is of it lies next to x.
        return np.where(mass == 0, x, self.mode + offset / np.where(mass == 0, 1.0, mass))


def standardised(mu: Values, sigma: Values, lam: Values, first: Values, second: Values) -> TwoPiece:
    """Return the law with mean `mu`, sd `sigma` and skew `lam`, given E[U] and E[U^2]."""
    scale = sigma / np.sqrt((1 + 3 * lam**2) * second - (2 * lam * first) ** 2)
    return TwoPiece(
        mu - 2 * lam * first * scale, scale * (1 - lam), scale * (1 + lam), (1 - lam) / 2
    )


def draw_shape(size: Size, *parameters: Values) -> int | tuple[int, ...]:
    """Return `size`, or without one the shape of the broadcast parameters."""
    return np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size


def quiet_log(x: Values) -> Floats:
    """Return log(x), with -inf at 0 and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(x)


def softplus(x: Values) -> Floats:
    """Return log(1 + exp(x))."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def beta_prime_sf(log_t: Values, a: Values, b: Values) -> Floats:
    """Return P(T > exp(log_t)), where T / (1 + T) is Beta(a, b)."""
    # Integrate from the nearer end, so that neither a small T nor a small tail is rounded away.
    near = log_t < np.log(a / b)
    part = special.betainc(
        np.where(near, a, b), np.where(near, b, a), special.expit(np.where(near, log_t, -log_t))
    )
    far = np.abs(log_t) > FAR_LOG
    if far.any():
        power = np.where(near, a, b)
        log_part = -power * np.abs(log_t) - np.log(power) - special.betaln(a, b)
        part = np.where(far, np.exp(np.minimum(log_part, 0)), part)
    return np.where(near, 1 - part, part)


def beta_prime_log_isf(tail: Values, a: Values, b: Values) -> Floats:
    """Return the log of the value that T passes with probability `tail`."""
    near = np.greater(tail, 0.5)
    first, second = np.where(near, a, b), np.where(near, b, a)
    part = np.where(near, 1 - tail, tail)
    leading = (quiet_log(part * first) + special.betaln(a, b)) / first
    log_odds = np.where(
        leading < -FAR_LOG, leading, special.logit(special.betaincinv(first, second, part))
    )
    return np.where(near, log_odds, -log_odds)
