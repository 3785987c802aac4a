import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tailcycle as tc
from tests.helpers import assert_holds_in_a_column


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.slow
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
    source = request.getfixturevalue(source)
    assert_holds_in_a_column(lambda ax: getattr(tc.plot, figure)(source, ax=ax))
    assert getattr(tc.plot, figure)(source, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_ylabel() or ax.get_xlabel()
    assert any(np.isfinite(line.get_ydata()).all() for line in ax.lines)


@pytest.mark.parametrize("kind", ["count", "total", "histogram"])
def test_a_ledger_s_bars_add_up(kind, ledger, ax):
    tc.plot.ledger(ledger.losses, kind, ax=ax)
    whole = ledger.losses["amount"].sum() if kind == "total" else len(ledger.losses)
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(whole)
    assert ax.patches[-1].get_window_extent().width > 1  # in pixels


def test_effects_are_multipliers_with_plain_names(loss_fit, ax):
    table = loss_fit.coefficients()
    names = [label.get_text() for label in tc.plot.effects(table, ax=ax).get_yticklabels()]
    drawn = {y: x for line in ax.lines if line.get_marker() == "o" for x, y in line.get_xydata()}
    slope = table.query("part == 'count' and term == 'log_assets'")["median"].item()
    assert drawn[names.index("Number: Twice the assets")] == pytest.approx(2**slope)
    assert not any("_" in name for name in names)


def test_the_var_figure_shows_the_summary_and_the_recessions(gpd_fit, panel, ax):
    tc.plot.value_at_risk(gpd_fit, 0.999, recessions=panel.macro["recession"], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), gpd_fit.summary(0.999)["median"])
    assert ax.get_ylabel() == "99.9% VaR (% of value)"
    assert "Recession" in ax.get_legend_handles_labels()[1]


def test_a_comparison_lists_the_models_in_order(ax):
    table = pd.DataFrame({"model": ["a", "b"], "elpd_diff": [0, -9.0], "se_diff": [0, 2.0]})
    tc.plot.comparison(table, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]


def marks(ax):
    return [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(
    ("options", "mark"), [({"approximate": True}, "Approximate"), ({"draws": 20}, "Not converged")]
)
def test_a_fit_not_to_be_relied_on_is_marked_and_so_are_its_tables(options, mark, panel):
    returns = panel.returns.assign(firm="Real " + panel.returns["firm"])
    fit = tc.GPDTail(returns).fit(seed=0, progress=False, **options)
    for source in (fit, fit.summary(), fit.forecast()):
        assert marks(tc.plot.value_at_risk(source, ax=Figure().subplots())) == [mark]


def test_simulated_data_are_marked_once_and_others_never(gpd_fit, sged_fit, garch_fit, ax):
    for fit in (gpd_fit, sged_fit):
        tc.plot.tail_check(fit, ax=ax)
    assert marks(ax) == ["Simulated data"]
    assert marks(tc.plot.tail_check(garch_fit, ax=Figure().subplots())) == []


def test_a_ratio_is_blank_where_total_var_may_be_negative(ax):
    table = pd.DataFrame({"period": ["2020-01", "2020-02", "2020-03"], "median": [0.8, 9.0, 1.1]})
    table = table.assign(lower=0.5, upper=12.0, classical=1.0, p_total_positive=[1, 0.7, 1])
    tc.plot.residual_ratio(table, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [0.8, np.nan, 1.1])


def test_a_table_of_several_models_gets_a_line_for_each(gpd_fit, sged_fit, ax):
    fits = {"gpd": gpd_fit, "sged": sged_fit}
    table = pd.concat(fit.summary([0.99, 0.999]).assign(model=name) for name, fit in fits.items())
    tc.plot.value_at_risk(table, ax=ax)
    assert [line.get_label() for line in ax.lines] == ["gpd", "sged"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), sged_fit.summary()["median"])


def test_recessions_come_from_a_macro_table_and_need_dates(gpd_fit, panel, ax):
    tc.plot.parameter_path(gpd_fit, recessions=panel.macro.reset_index(), ax=ax)
    assert "Recession" in ax.get_legend_handles_labels()[1]
    with pytest.raises(tc.InputError, match="indexed by date"):
        tc.plot.value_at_risk(gpd_fit, recessions=panel.macro.reset_index()["recession"], ax=ax)


@pytest.mark.parametrize(
    ("figure", "source"),
    [
        *[(name, "loss_fit") for name in ("value_at_risk", "parameter_path", "loadings")],
        *[(name, "gpd_fit") for name in ("regimes", "aggregate_loss", "backtest", "comparison")],
        ("residual_ratio", "gpd_fit"),
    ],
)
def test_the_wrong_kind_of_fit_is_named(figure, source, ax, request):
    fit = request.getfixturevalue(source)
    with pytest.raises(
        tc.InputError, match=f"this needs .*; got a fit of {type(fit.model).__name__}"
    ):
        getattr(tc.plot, figure)(fit, ax=ax)
    with pytest.raises(tc.InputError, match="not fitted"):
        getattr(tc.plot, figure)(fit.model, ax=ax)


@pytest.mark.filterwarnings("error::UserWarning:tailcycle")
@pytest.mark.parametrize("level", [0.9, 0.999])
def test_capital_at_a_single_level_is_drawn_without_a_warning(level):
    amounts = {"median": 5.0, "lower": 2.0, "upper": 9.0, "predictive": 6.0}
    table = pd.DataFrame([{"segment": "total", "regime": "forecast", "level": level} | amounts])
    left, right = tc.plot.aggregate_loss(table).get_xlim()
    assert left < 1 / (1 - level) < right


def test_each_regime_shows_at_a_single_level():
    amounts = {"median": 5.0, "lower": 2.0, "upper": 9.0, "predictive": 6.0}
    table = pd.DataFrame({"segment": "total", "regime": ["low", "high", "forecast"]} | amounts)
    lines = tc.plot.aggregate_loss(table.assign(level=0.999)).get_lines()
    assert len(lines) == 4 and all(line.get_marker() != "None" for line in lines)
