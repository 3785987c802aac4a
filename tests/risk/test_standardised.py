import math

import pytest

import tailcycle as tc


def test_the_published_examples():
    assert tc.standardised_capital(35e9).capital == pytest.approx(5.37e9)
    assert tc.standardised_capital(50e9, buckets=(1.5e9, 45e9)).capital == pytest.approx(7.605e9)


def test_the_multiplier_follows_the_last_ten_years():
    even = tc.standardised_capital(35e9, annual_losses=[1e12, *[5.37e9 / 15] * 10])
    assert (even.ilm, even.loss_component) == pytest.approx((1, 5.37e9))
    assert tc.standardised_capital(35e9, [0] * 5).ilm == pytest.approx(math.log(math.e - 1))
    double = tc.standardised_capital(35e9, [2 * 5.37e9 / 15] * 10)
    assert (double.ilm, double.capital) == pytest.approx((1.2411, 6.6647e9), rel=1e-4)


def test_when_the_multiplier_is_one():
    assert tc.standardised_capital(35e9, [1e9] * 4).ilm == 1
    assert tc.standardised_capital(1e9, [1e9] * 10).capital == pytest.approx(1.2e8)
    assert tc.standardised_capital(35e9, [1e9] * 10, use_losses=False).ilm == 1


@pytest.mark.parametrize(
    ("arguments", "words"), [((-1,), "indicator"), ((1e9, [1, math.nan]), "year 2")]
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(tc.InputError, match=words):
        tc.standardised_capital(*arguments)
