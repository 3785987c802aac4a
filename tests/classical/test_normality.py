import json

import numpy as np
import pytest
from statsmodels.stats.diagnostic import lilliefors, normal_ad

from tailcycle.classical.normality import normality_tests


def test_reference(shared):
    cases = json.loads((shared / "reference" / "normality.json").read_text())
    del cases["convention"]
    for case in cases.values():
        for name, row in normality_tests(case["x"]).iterrows():
            expected = case[name.lower().replace("-", "_")]
            assert row["statistic"] == pytest.approx(expected["statistic"], abs=1e-9)
            assert row["p_value"] == pytest.approx(expected["p_value"], rel=1e-6)


def test_p_values_agree_with_statsmodels_over_their_range():
    for x in np.random.default_rng(0).standard_t(8, size=(60, 50)):
        p_value = normality_tests(x)["p_value"]
        assert p_value["Lilliefors"] == pytest.approx(lilliefors(x)[1], abs=0.04)
        assert p_value["Anderson-Darling"] == pytest.approx(normal_ad(x)[1])


def test_a_far_outlier_gives_finite_statistics():
    table = normality_tests([*np.linspace(0, 1, 2000), 1e6, np.nan])
    assert np.isfinite(table).all(axis=None)
    assert (table["p_value"] < 1e-20).all()


@pytest.mark.parametrize("x", [[], [1, 2, 3], [1] * 20])
def test_too_little_to_test(x):
    assert normality_tests(x).isna().all(axis=None)
