import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from tailcycle.classical.correlation import correlate
from tailcycle.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

WALKS = np.random.default_rng(0).normal(size=(4, 300)).cumsum(axis=1)


def robust_fit(y, design, lags):
    options = {"maxlags": lags, "use_correction": True}
    return sm.OLS(y, design).fit(cov_type="HAC", cov_kwds=options, use_t=True)


@pytest.mark.parametrize("lags", [None, 0, 12])
def test_against_scipy_and_statsmodels(lags):
    y, series = WALKS[0], WALKS[1:].copy()
    series[1, :200] = np.nan
    found = correlate(y, series, lags)
    for i, (start, default) in enumerate([(0, 5), (200, 4), (0, 5)]):
        a, b = stats.zscore(y[start:]), stats.zscore(series[i, start:])
        fit = robust_fit(a, sm.add_constant(b), default if lags is None else lags)
        expected = [*stats.pearsonr(a, b), fit.bse[1], fit.tvalues[1], fit.pvalues[1], a.size]
        np.testing.assert_allclose([field[i] for field in vars(found).values()], expected)


def test_degenerate_series():
    y = WALKS[0]
    found = correlate(y, [np.full(300, 0.1), np.full(300, np.nan), -2 * y])
    np.testing.assert_allclose(found.correlation, [np.nan, np.nan, -1])
    np.testing.assert_allclose(found.p_value, [np.nan, np.nan, 0], atol=1e-100)


def test_time_must_be_the_last_axis():
    with pytest.raises(InputError, match="last axis"):
        correlate(WALKS[0], WALKS.T)
