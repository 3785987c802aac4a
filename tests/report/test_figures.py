import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tailcycle as tc


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    ("figure", "source"),
    [
        *[(name, "gpd_fit") for name in ("value_at_risk", "parameter_path", "loadings")],
        *[(name, "gpd_fit") for name in ("mean_excess", "stability")],
        *[("tail_check", f"{name}_fit") for name in ("gpd", "sged", "garch", "regime", "loss")],
        ("value_at_risk", "garch_fit"),
        ("backtest", "garch_fit"),
        ("regimes", "regime_fit"),
        ("regimes", "loss_fit"),
        ("aggregate_loss", "loss_fit"),
    ],
)
def test_each_figure_draws_on_the_axes_given_and_labels_them(figure, source, ax, request):
    assert getattr(tc.plot, figure)(request.getfixturevalue(source), ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_ylabel() or ax.get_xlabel()
    assert any(np.isfinite(line.get_ydata()).all() for line in ax.lines)


def test_the_var_figure_shows_the_summary_and_the_recessions(gpd_fit, panel, ax):
    tc.plot.value_at_risk(gpd_fit, 0.999, recessions=panel.macro["recession"], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), gpd_fit.summary(0.999)["median"])
    assert ax.get_ylabel() == "99.9% VaR (% of value)"
    assert "Recession" in ax.get_legend_handles_labels()[1]


def test_a_comparison_lists_the_models_in_order(ax):
    table = pd.DataFrame({"model": ["a", "b"], "elpd_diff": [0, -9.0], "se_diff": [0, 2.0]})
    tc.plot.comparison(table, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]


def test_a_fit_not_to_be_relied_on_is_marked(gpd_fit, ax):
    tc.plot.value_at_risk(gpd_fit.model.fit(seed=0, approximate=True), ax=ax)
    assert [text.get_text() for text in ax.texts] == ["Approximate"]
