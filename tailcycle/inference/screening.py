"""Finding the worst-mixing entries of a large posterior, so that ArviZ need only check those.

ArviZ takes one entry at a time, which for a long panel is slower than the sampling. These are its
three statistics (Vehtari et al., 2021) for many entries at once. They differ from its own only in
how ties are ranked and where the last autocorrelation is cut, and are used only to rank.
"""

import numpy as np
from scipy import fft, special

from tailcycle.arrays import Floats, Ints
from tailcycle.machine import in_threads

_KEPT = 12  # for each statistic
_BLOCK = 2**17  # numbers in work at once


def worst_entries(draws: Floats, among: Ints) -> Ints:
    """Of the entries `among` in (chain, draw, entry), those that may be worst by any statistic."""
    if among.size <= 3 * _KEPT:
        return among
    half = draws.shape[1] // 2
    size = 2 * half * len(draws)
    normal = special.ndtri((np.arange(1, size + 1) - 3 / 8) / (size + 1 / 4)).astype(np.float32)

    def badness(entries: Ints) -> Floats:
        chains = np.moveaxis(draws[..., entries], -1, 0)
        values = np.hstack([chains[..., :half], chains[..., -half:]]).reshape(entries.size, size)
        shape = entries.size, -1, half
        bulk = _in_order(values, normal).reshape(shape)
        folded = _in_order(np.abs(values - np.median(values, axis=1)[:, None]), normal)
        tails = (_autocorrelation_time(sign * bulk > 1.645) for sign in (-1, 1))
        rhat = np.maximum(_between_share(bulk), _between_share(folded.reshape(shape)))
        return np.array([rhat, _autocorrelation_time(bulk), np.maximum(*tails)])

    blocks = np.array_split(among, min(among.size, 1 + among.size * size // _BLOCK))
    scores = np.hstack(in_threads(badness, blocks))
    return among[np.unique(np.argsort(scores, axis=1)[:, -_KEPT:])]  # NaN sorts last


def _in_order(values: Floats, scores: Floats) -> Floats:
    """Each row's values replaced by the ascending `scores`, by rank."""
    result = np.empty(values.shape, scores.dtype)
    np.put_along_axis(result, np.argsort(values, axis=1), scores[None], axis=1)
    return result


def _between_share(chains: Floats) -> Floats:
    """R-hat rises with this, for (entry, chain, draw) whose total variance is fixed."""
    return chains.mean(axis=2).var(axis=1)


def _autocorrelation_time(chains: np.ndarray) -> Floats:
    """The draws for each effective one, by Geyer's initial monotone sequence."""
    length = chains.shape[2]
    means = chains.mean(axis=2, dtype=np.float32)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, : length // 2 * 2] / length
    first = covariance[:, :1]
    total = first + means.var(axis=1, ddof=1)[:, None] + 1e-30
    correlation = 1 - (first * length / (length - 1) - covariance) / total
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    beyond = np.take_along_axis(correlation, 2 * (pairs <= 0).argmax(axis=1)[:, None], axis=1)
    return 2 * np.maximum(pairs, 0).sum(axis=1) - 1 + np.maximum(beyond[:, 0], 0)
