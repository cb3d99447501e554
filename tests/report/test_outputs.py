"""Summaries, reports, plots and exports of every kind of result."""

import csv
import re
from html import escape

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.dates import num2date
from matplotlib.figure import Figure

import stvol
from stvol.estimation.assessment import miscalibration
from stvol.report.document import Table
from tests.examples import panel
from tests.results import KINDS, NAMES, results


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_stands_alone_and_keeps_names_as_text(kind, tmp_path):
    result = results()[kind]
    page = stvol.report(result, tmp_path / "report.html").read_text()
    assert "<h1" in page and NAMES[0] not in page and not re.search(r'(src|href)="(?!data:|#)', page)
    assert escape(NAMES[0]) in page or NAMES[0] not in stvol.summary(result)


@pytest.mark.parametrize("kind", KINDS)
def test_an_export_holds_every_variable_and_no_formula(kind, tmp_path):
    result, columns = results()[kind], set()
    for file in stvol.export(result, tmp_path / "tables"):
        header, *rows = csv.reader(file.read_text().splitlines())
        columns |= set(header)
        assert rows and not any(cell.startswith("=") for row in rows for cell in row)
    assert columns >= set(result.data_vars)
    (main,) = stvol.export(result, tmp_path / "main.parquet")
    assert set(pd.read_parquet(main)) & set(result.data_vars)
    xr.testing.assert_equal(stvol.open_result(stvol.export(result, tmp_path / "all.nc")[0]), result)


def test_a_tidy_table_has_the_results_numbers(tmp_path):
    fit = results()["panel"]
    (file,) = stvol.export(fit, tmp_path / "paths.parquet", ["smoothed_prob", "variance"])
    found = pd.read_parquet(file).set_index(["time", "asset", "regime"]).to_xarray().sel(asset=NAMES)
    np.testing.assert_array_equal(found.smoothed_prob, fit.smoothed_prob)
    np.testing.assert_array_equal(found.variance[..., 1], fit.variance)


def test_other_files_are_not_written_over(tmp_path):
    for write, name in ((stvol.report, "notes.html"), (stvol.export, "notes.csv")):
        (tmp_path / name).write_text("mine")
        with pytest.raises(stvol.StvolError, match="exists"):
            write(results()["ranking"], tmp_path / name)
        assert (tmp_path / name).read_text() == "mine"


def test_a_panels_report_leads_with_what_failed_and_the_risk(tmp_path):
    page = stvol.report(results()["panel"], tmp_path / "report.html").read_text()
    assert max(page.index("constant"), page.index("value at risk")) < page.index("<img")


@pytest.mark.parametrize(
    ("name", "kind", "dated"),
    [
        *[(name, "series", True) for name in ("regimes", "probabilities", "volatility")],
        *[(name, "series", False) for name in ("acf", "pacf", "qq", "news_impact")],
        ("regime_map", "panel", True),
        ("correlations", "basket", True),
        ("value_at_risk", "backtest", True),
        ("hit_rates", "backtest", False),
        ("fan", "forecast", False),
        ("sampling_distributions", "monte_carlo", False),
    ],
)
def test_plots_have_labels_and_real_dates(name, kind, dated):
    figure = getattr(stvol.plot, name)(results()[kind], figure=Figure())
    assert figure.get_supylabel() or any(axes.get_ylabel() for axes in figure.axes)
    assert all(axes.has_data() for axes in figure.axes[:1])
    if dated:
        assert num2date(np.mean(figure.axes[0].get_xlim())).year == 2015


def test_a_plot_draws_the_asset_that_is_named_or_says_why_not():
    fit = results()["panel"]
    drawn = [line.get_ydata() for line in stvol.plot.volatility(fit, NAMES[1], figure=Figure()).axes[0].lines]
    assert any(np.array_equal(line, np.sqrt(fit.variance[:, 1])) for line in drawn)
    for call, complaint in [
        (lambda: stvol.plot.volatility(fit, "=1+2"), "Did you mean"),
        (lambda: stvol.plot.volatility(fit, NAMES[2]), "no|failed"),
        (lambda: stvol.plot.fan(fit), "needs a forecast"),
    ]:
        with pytest.raises(stvol.StvolError, match=complaint):
            call()


def test_rounded_columns_show_no_false_digits():
    frame = pd.DataFrame({"z": [0.55, -12.0, np.nan], "p": [0.0003, 0.0, 0.25], "n": [1.0, 2e3, 3.0], "x": 1 / 3})
    assert [row[1:] for row in Table("", frame).cells()[1]] == [
        ["0.55", "0.0003", "1", "0.3333"],
        ["-12.00", "0.0000", "2,000", "0.3333"],
        ["–", "0.2500", "3", "0.3333"],
    ]


def test_a_report_shows_a_caution_above_the_risk_figures(tmp_path):
    returns = np.random.default_rng(0).normal(size=300)
    fit = stvol.evaluate(stvol.MSGARCH(1, mean="zero"), returns, {"omega": 0.1, "alpha": 0.01, "beta": 0.1})
    page = stvol.report(fit, tmp_path / "report.html").read_text()
    assert page.index("the model understates risk") < page.index("value at risk")


def test_a_correlation_model_says_how_its_regimes_and_assets_are_numbered():
    returns = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["oil", "gas"])
    text = stvol.summary(stvol.fit(stvol.MSCCC(2), returns))
    assert "Regimes, least correlated first" in text and "asset 1 is oil, 2 is gas." in text


def test_every_report_of_one_series_names_it(tmp_path):
    model, series = stvol.MSGARCH(1), pd.Series(panel(1)[:, 0], name="Acme")
    fit = stvol.update(stvol.fit(model, series[:390], store=tmp_path / "fit.zarr"), series[390:])
    results = [
        fit,
        stvol.forecast(fit),
        stvol.diagnose(fit),
        stvol.diagnose(series),
        stvol.backtest(model, series, 350),
    ]
    for result in [*results, stvol.compare(fit, stvol.fit(stvol.MSGARCH(1, "gjr"), series))]:
        assert "<h1>Acme: " in stvol.report(result, tmp_path / "report.html").read_text()


def test_a_summary_leads_with_the_tests_that_reject():
    constant = stvol.MSGARCH(1, mean="zero", fixed={"omega": 0.01, "alpha": 0, "beta": 0})
    tests = stvol.summary(stvol.diagnose(stvol.fit(constant, panel(1)[:, 0]))).splitlines()[1]
    assert tests.startswith("Tests that reject the model") and "pit_uniform" in tests and "adf" not in tests
    coverage = stvol.summary(stvol.backtest(constant, panel(2), 300, 100, levels=0.01)).split("\n\n")[0]
    assert coverage.endswith("Kupiec's test finds too many hits at 1% for 2 of 2 series.")


def test_a_study_is_named_for_the_models_of_its_designs():
    params, heavy = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}, stvol.MSGARCH(1, dist="t", mean="zero")
    designs = {"heavy": {"model": heavy, "params": params | {"nu": 5}}}
    study = stvol.monte_carlo(stvol.MSGARCH(1, mean="zero"), params, 300, replications=2, designs=designs)
    assert stvol.summary(study).startswith("Monte Carlo of GARCH-t,")
    assert stvol.summary(study.assign_coords(design=["renamed"])).startswith("Monte Carlo of GARCH-t,")


def test_a_caution_lists_the_worst_assets_first():
    rates, names = np.array([0.04, 0.05, 0.06, 0.09, 0.002, 0.0]), tuple("ABCDEF")
    high, low = miscalibration(rates, np.zeros(6), np.full(6, 10_000), names)
    assert "9.0% of days for D, 6.0% of days for C" in high and "only 0.0% of days for F, 0.2%" in low
