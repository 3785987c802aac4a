import numpy as np
import pytest

from tailcycle.errors import TailcycleWarning
from tailcycle.risk.soundness import sound_figures

GROSS = {"gross": {"median": 100.0}, "annual_limit": 30}


@pytest.mark.parametrize(
    ("figures", "options", "fault"),
    [
        ({"median": np.inf}, {}, "not a finite number"),
        ({"shortfall": np.nan}, {}, "not a finite number"),
        ({"expected_loss": -1.0}, {}, "negative"),
        ({"median": 10.0, "shortfall": 9.0}, {}, "below its VaR"),
        ({"value_at_risk": -1.0, "shortfall": -2.0}, {"of_returns": True}, "below its VaR"),
        ({"median": 110.0}, GROSS, "larger with insurance"),
        ({"median": 60.0}, GROSS, "more than the annual limit"),
    ],
)
def test_the_last_figure_is_withheld(figures, options, fault):
    with pytest.warns(TailcycleWarning, match=fault) as caught:
        *others, last = sound_figures(figures, "a table", **options).values()
    assert len(caught) == 1
    assert np.isnan(last)
    assert np.isfinite(others).all()


@pytest.mark.filterwarnings("error")
def test_an_infinite_mean_stands_and_a_grid_s_error_is_put_on_the_bound():
    figures = {"median": np.array([100.1, 69.9, 85]), "shortfall": np.full(3, np.inf)}
    sound = sound_figures(figures, "a table", **GROSS)
    assert list(sound["median"]) == [100, 70, 85]
    assert np.isinf(sound["shortfall"]).all()
