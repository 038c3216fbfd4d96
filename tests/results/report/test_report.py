import base64
import itertools
import math
import re

import pytest
import scipy.stats
from matplotlib.colors import to_rgb

from tests.results.factories import curve, info, write_scores, write_tuning
from zobench import registry
from zobench.errors import UsageError
from zobench.results.analysis.grouping import split_tables
from zobench.results.analysis.leaderboard import leaderboards
from zobench.results.api import report
from zobench.results.measure import Measure
from zobench.results.report.canvas import house_style
from zobench.results.report.charts import leaderboard_charts, performance_profile
from zobench.results.report.palette import Palette
from zobench.results.report.tuning_charts import tuning_charts
from zobench.results.store import load_runs, write_run

NAME = r"_<script>$\bad{$模"


def charts_of(out):
    (board,) = leaderboards(load_runs(out), Measure())
    palette = Palette(row.method for row in board.rows)
    return {chart.name: chart for chart in leaderboard_charts(board, palette)}


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    write_scores(tmp_path, "mezo", [0.6, 0.7], "../$t$", command="zobench run --methods 'a<b'")
    write_scores(tmp_path, NAME, [0.8, "diverged"], "../$t$", note=NAME, command=NAME)
    page = report([tmp_path], tmp_path / "report").read_text("utf-8")
    assert "<script>$" not in page and "_&lt;script&gt;$" in page
    assert "zobench run --methods &#x27;a&lt;b&#x27;" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    embedded = {base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in sources}
    figures = tmp_path / "report" / "figures"
    assert embedded == {path.read_bytes() for path in figures.glob("*.png")}
    for name in ("leaderboard", "curves-t", "loss-t", "profile", "time-and-memory"):
        pdf = (figures / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"CreationDate" not in pdf and b"/Type3" not in pdf
        assert (figures / f"{name}.png").stat().st_size < 100_000


def test_a_file_in_the_way_is_named(tmp_path):
    write_scores(tmp_path, "mezo", ["failed"])
    (tmp_path / "taken").write_text("")
    with pytest.raises(UsageError, match="taken is a file"):
        report([tmp_path], tmp_path / "taken")
    assert "1 failed" in report([tmp_path], tmp_path / "page.html").read_text("utf-8")


def test_the_profile_counts_lost_and_missing_runs_against_a_method(tmp_path):
    write_scores(tmp_path, "mezo", [0.6, 0.9, 0.7])
    write_scores(tmp_path, "lozo", [0.8, "diverged"])
    write_scores(tmp_path, "adamw", [1.0, 1.0, 1.0], first_order=True)
    (board,) = leaderboards(load_runs(tmp_path), Measure())
    gaps = {row.label: gap.tolist() for row, gap in performance_profile(board).items()}
    assert gaps == {"mezo": pytest.approx([0, 0, 20]), "lozo": [0, math.inf, math.inf]}


def test_objective_curves_show_the_mean_on_a_log_axis_despite_blow_ups(tmp_path):
    fields = {"metric": "objective", "trainable_weights": 1000}
    for seed, last in ((1, 1e-4), (2, 3e-4)):
        rows = curve([1, last], objective=True, diagnostics={"cos2_momentum": 0.02})
        write_run(tmp_path, info(seed=seed, **fields), rows)
    blown = curve([1, 1e50, 1e300, math.inf], objective=True)
    write_run(tmp_path, info("lozo", status="diverged", **fields), blown)
    write_run(tmp_path, info("hizoo", **fields), curve([1, 1e200], objective=True))
    with house_style():
        charts = charts_of(tmp_path)
        axes = charts["curves-sst2"].figure.axes[0]
        assert axes.get_yscale() == "log" and axes.get_ylim()[1] == 100
        assert axes.lines[0].get_ydata().tolist() == pytest.approx([1, 2e-4])
        assert list(charts["alignment"].figure.axes[0].lines[-1].get_ydata()) == [1e-3] * 2
        for name in ("leaderboard", "profile", "curves-sst2"):
            charts[name].figure.draw_without_rendering()


def test_tuning_figures_show_the_best_trial_of_each_point(tmp_path):
    write_tuning(tmp_path)
    (group,) = split_tables(load_runs(tmp_path))
    with house_style():
        sensitivity, grid = tuning_charts(group, Palette([]))
    rates, scores = sensitivity.figure.axes[0].lines[0].get_data()
    assert list(rates) == [1e-4, 1e-3, 1e-2, 1e-1]
    assert list(scores) == pytest.approx([67.9, 77.9, 67.9, math.nan], nan_ok=True)
    (cone,) = (a for a in grid.figure.axes if (a.get_ylabel(), a.get_xlabel()) == ("beta", "theta"))
    assert " ".join(text.get_text() for text in cone.texts) == "72.4 74.9 72.4 75.4 77.9 75.4"


def test_a_method_keeps_its_colour_and_plugins_differ():
    plugins = [f"plugin-{number}" for number in range(8)]
    palette = Palette(["mezo", "lozo", *plugins])
    assert len({palette.style(name)["color"] for name in ["mezo", "lozo", *plugins]}) == 10
    assert palette.style("lozo") == Palette(["lozo"]).style("lozo")
    assert palette.style("lozo", 1)["color"] == palette.style("lozo")["color"]
    assert palette.style("lozo", 1)["marker"] != palette.style("lozo")["marker"]


def test_every_built_in_method_has_a_style_of_its_own_that_the_page_can_draw(tmp_path):
    names = [*registry.BUILT_IN, *registry.FIRST_ORDER]
    for name in names:
        write_scores(tmp_path, name, [0.6])
    (board,) = leaderboards(load_runs(tmp_path), Measure())
    styles = Palette(names).styles(board.rows)
    assert {style["linewidth"] for style in styles.values()} == {1.2}


def test_a_users_colour_is_far_from_mezos_and_conmezos():
    palette = Palette(plugins := [f"plugin-{number}" for number in range(8)])
    for ours, theirs in itertools.product(plugins, ["mezo", "conmezo"]):
        assert math.dist(*(to_rgb(palette.style(name)["color"]) for name in (ours, theirs))) > 0.5


@pytest.mark.parametrize("name", ["single-sst2", "curves-sst2"])
def test_a_band_is_the_95_percent_interval_and_one_figure_fits_a_column(tmp_path, name):
    write_scores(tmp_path, "mezo", scores := [0.6, 0.7, 0.9])
    with house_style():
        figure = charts_of(tmp_path)[name].figure
    x, y = figure.axes[0].collections[0].get_paths()[0].vertices.T
    expected = scipy.stats.ttest_1samp(scores, 0).confidence_interval()
    assert sorted(set(y[x == x.max()] / 100)) == pytest.approx(list(expected))
    assert (len(figure.axes), figure.get_figwidth()) == ((1, 3.3) if "single" in name else (3, 7))


def test_first_order_rows_leave_the_scale_to_the_others_and_a_users_method_stands_out(tmp_path):
    for method, score in (("mezo", 0.55), ("mine", 0.6), ("adamw", 0.99)):
        write_scores(tmp_path, method, [score], first_order=method == "adamw")
    with house_style():
        charts = charts_of(tmp_path)
    figure = charts["curves-sst2"].figure
    assert (
        figure.axes[0].get_ylim()[1] < 65
        and charts["leaderboard"].figure.axes[0].get_xlim()[1] < 65
    )
    weights = {text.get_text(): text.get_fontweight() for text in figure.legends[0].get_texts()}
    assert weights == {
        "mine": "bold",
        "mezo": "normal",
        "adamw (first-order, ends at 99)": "normal",
    }
    assert [text.get_text() for text in figure.axes[-1].texts] == ["mezo, at its end"]


def test_a_sweep_is_drawn_as_a_map_of_test_scores(tmp_path):
    for theta, beta in itertools.product((1.2, 1.4), (0.8, 0.9)):
        write_scores(
            tmp_path, "conmezo", [theta * beta / 2], hyperparameters={"theta": theta, "beta": beta}
        )
    with house_style():
        (axes,) = charts_of(tmp_path)["grid-sst2-conmezo"].figure.axes
    assert [text.get_text() for text in axes.texts] == ["48.0", "56.0", "54.0", "63.0"]
