"""What figures show, the options of `plot`, and tables for pandas."""

import io
import sys
from dataclasses import replace
from itertools import combinations, pairwise

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import occontrol as oc
from occontrol.report._canvas import drawn, image
from occontrol.report._labels import Naming
from occontrol.report._png import png
from occontrol.report._style import line_style


def decay(groups):
    class Decay(oc.Problem):
        horizon, time_unit = 10, "days"
        x = oc.State(1, groups=groups, label="Load in $", unit="mg", symbol="x_h")
        y = oc.State(1, symbol=r"\nosuchcommand{y}", unit="$^{")
        u1 = oc.Control(0, 3)

        def dynamics(self, v):
            return {"x": -v.u1 * v.x, "y": 0.1}

    return Decay()


class Pulses(oc.Problem):
    """The cost is least with doses of 1 and with k = 2."""

    horizon = 3
    x = oc.State(0)
    k = oc.Parameter(oc.Free(0, 5), unit="mg")
    visit = oc.Event([1, 2])
    dose = oc.Control(0, 2, at="visit")

    def dynamics(self, v):
        return {"x": 0}

    def jumps(self, v):
        return {"visit": {"x": v.x + v.dose}}

    def terminal_cost(self, v):
        return oc.at("visit", (v.dose - 1) ** 2) + (v.k - 2) ** 2 + 1


class TwoControls(oc.Problem):
    horizon = 1
    x = oc.State(1)
    u1 = oc.Control(0, 1)
    u2 = oc.Control(0, 1)
    strategies = {"A": ["u1"], "B": ["u1", "u2"]}

    def dynamics(self, v):
        return {"x": -(v.u1 + v.u2) * v.x}

    def burden(self, v):
        return v.x

    def intervention_cost(self, v):
        return v.u1**2 + v.u2**2

    def running_cost(self, v):
        return self.burden(v) + self.intervention_cost(v)


class Line(oc.Problem):
    horizon = 5
    x = oc.State(1)
    slope = oc.Parameter(1)

    def dynamics(self, v):
        return {"x": v.slope}


@pytest.fixture(scope="module")
def played():
    return oc.simulate(decay(["young", "old"]), {"u1": 2})


@pytest.fixture(scope="module")
def comparison():
    return oc.compare_strategies(TwoControls, constant=False, workers=1)


@pytest.fixture
def svg(tmp_path):
    return tmp_path / "figure.svg"


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_panels_have_letters_symbols_and_units(played, svg):
    figure = played.plot(svg, uncontrolled=oc.simulate(decay(["young", "old"])))
    assert [on.get_title("left") for on in figure.axes] == ["(a)", r"(b) Load in \$", "(c)"]
    assert [on.get_ylabel() for on in figure.axes] == ["$u_{1}$", "$x_h$ (mg)", r"$y$ (\$^{)"]
    assert figure.axes[1].get_xlabel() == "time (days)"
    assert legend(figure) == ["young", "old", "with control", "without control"]


def test_a_word_is_not_set_as_a_symbol():
    shown = [Naming().symbol(name) for name in ("delta_I", "β", "contact_rate", "a$b", "S[$]")]
    assert shown == [r"$\delta_{I}$", r"$\beta$", "contact_rate", r"a\$b", r"$S$[\$]"]


@pytest.mark.parametrize("symbol", ["a$b", "{", "x_1_2", "\\", "x^", "}{", "a\nb", "%"])
def test_any_symbol_can_be_drawn(symbol):
    label = Naming(symbols={"x": symbol}).symbol("x", r"\lambda_{%s}")
    assert image(drawn(lambda canvas: canvas.panels(1)[0].set_ylabel(label)), "svg")


def test_only_a_curve_that_spans_decades_gets_a_log_scale(played, svg):
    def scales(**options):
        return [on.get_yscale() for on in played.plot(svg, variables=["x", "y"], **options).axes]

    assert scales() == ["log", "linear"]
    assert scales(log=False) == ["linear"] * 2 and scales(log=True) == ["log"] * 2


def test_many_groups_share_a_panel_and_a_short_legend(svg):
    figure = oc.simulate(decay(range(40))).plot(svg, variables="x")
    assert [len(on.lines) for on in figure.axes] == [40]
    assert legend(figure) == [f"group {k}" for k in (0, 10, 20, 29, 39)]


def test_plot_into_the_users_axes(played):
    figure = Figure()
    axes = figure.subplots(1, 3)
    assert played.plot(ax=axes[:2], variables=["y", "x[old]"]) is figure
    assert np.array_equal(axes[1].lines[0].get_ydata(), played["x[old]"])
    assert not axes[2].has_data() and axes[0].spines["top"].get_visible()
    played.plot(ax=axes[2], variables=["y", "u1"])
    assert [text.get_text() for text in axes[2].get_legend().get_texts()] == ["$y$", "$u_{1}$"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variables": ["z"]}, "no variable 'z'"),
        ({"variables": []}, "must list names"),
        ({"ax": "left"}, "Matplotlib axes"),
        ({"ax": Figure().subplots(2)}, "3 panels"),
        ({"which": "state"}, "Did you mean 'states'"),
        ({"log": "yes"}, "True, False or None"),
        ({"uncontrolled": 1}, "a simulation"),
    ],
)
def test_a_mistaken_option_is_named(played, svg, options, words):
    with pytest.raises(oc.InputError, match=words):
        played.plot(svg, **options)


def test_the_users_settings_come_first(played, svg):
    colours = matplotlib.rcsetup.cycler(color=["red", "blue"])
    own = {"font.size": 12, "axes.prop_cycle": colours, "figure.figsize": (3.5, 3)}
    with matplotlib.rc_context(own):
        figure = played.plot(svg)
    on = figure.axes[0]
    assert on.yaxis.label.get_size() == 12 and on.lines[0].get_color() == "red"
    assert figure.get_figwidth() == pytest.approx(3.5)
    assert not any(a.overlaps(b) for a, b in combinations(_boxes(figure), 2))


def _boxes(figure):
    return [item.get_tightbbox() for item in [*figure.axes, *figure.legends]]


def test_long_numbers_on_an_axis_stay_apart():
    figure = drawn(lambda canvas: [on.plot([0, 1.3e-6], [0, 3e7]) for on in canvas.panels(3)])
    on = figure.axes[0]
    boxes = [label.get_window_extent() for label in on.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert "2×10⁷" in [label.get_text() for label in on.get_yticklabels()]


def test_events_impulses_and_chosen_values_are_shown(svg):
    best = oc.solve(Pulses)
    doses, state = best.plot(svg).axes
    assert doses.lines[0].get_xydata() == pytest.approx(np.array([[1, 1], [2, 1]]), abs=1e-4)
    assert [segment[0, 0] for segment in state.collections[0].get_segments()] == [1, 2]
    assert all(words in str(best) for words in ("k (mg)", "time of visit, no. 2", "dose, no. 1"))
    assert "reaches 0.5." in str(replace(best, relaxed_objective=0.5))
    pytest.importorskip("pandas")
    after = best.to_pandas().dropna()
    assert after.index.tolist() == pytest.approx([1, 2])
    found = after[["x", "event_visit", "impulse_dose", "parameter_k"]].to_numpy()
    assert found == pytest.approx(np.array([[1, 1, 1, 2], [2, 2, 1, 2]]), abs=1e-4)


def test_discrete_time_is_drawn_in_steps(played, svg):
    figure = replace(played, discrete=True).plot(svg, variables="y")
    assert figure.axes[0].lines[0].get_drawstyle() == "steps-post"


def test_strategies_are_named_by_their_controls(comparison, svg):
    figure = comparison.plot(svg, variables=["u2", "x"])
    assert legend(figure) == ["without control", "A: $u_{1}$", "B: $u_{1}$, $u_{2}$"]
    assert [len(on.lines) for on in figure.axes] == [1, 3]
    with pytest.raises(oc.InputError, match="no curves against time"):
        comparison.plot(svg, which="frontier", variables="x")


def test_thirty_strategies_differ_in_grey():
    styles = map(line_style, range(30))
    assert len({(style["linestyle"], style.get("marker")) for style in styles}) == 30


def test_the_band_of_a_straight_line_is_the_textbooks(svg):
    t, x = np.arange(1.0, 6), np.array([3.1, 4.8, 7.3, 8.9, 11.0])
    fit = oc.fit(Line, {"t": t, "x": x}, ["x", "slope"], starts=1)
    times, (lower, upper) = fit.curves["x"].times, fit.bands["x"]
    leverage = 1 / 5 + (times - t.mean()) ** 2 / ((t - t.mean()) ** 2).sum()
    half = stats.t.ppf(0.975, 3) * np.sqrt(fit.sum_of_squares / 3 * leverage)
    assert (upper - lower) / 2 == pytest.approx(half, rel=1e-5)
    assert "95% confidence band" in legend(fit.plot(svg))
    assert not oc.fit(Line, {"t": t[:2], "x": x[:2]}, ["x", "slope"], starts=1).bands


def test_a_band_that_excludes_the_nominal_case_is_warned_of():
    def warnings(span):
        over = {"slope": span}
        return oc.robustness(Line, {}, over, samples=8, workers=1).warnings

    assert "outside the 95% band of x" in warnings((2, 3))[0] and not warnings((0.5, 1.5))


def test_tables_for_pandas(comparison, played, monkeypatch):
    pytest.importorskip("pandas")
    assert comparison.to_pandas()["burden"].tolist() == [p.burden for p in comparison.values()]
    assert "ICER" in comparison.to_pandas("cost-effectiveness")
    assert np.array_equal(played.to_pandas()["x[old]"], played["x[old]"])
    with pytest.raises(oc.InputError, match="policies"):
        comparison.to_pandas("policy")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(oc.InputError, match="pip install pandas"):
        played.to_pandas()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("beta[old]", r"$\beta_{\mathrm{old}}$"),
        ("S_h[old]", r"$S_{{h},\mathrm{old}}$"),
        ("S[5% & up]", "$S$[5% & up]"),
    ],
)
def test_a_group_is_a_subscript_if_its_name_is_plain(name, shown):
    assert Naming().symbol(name) == shown


@pytest.mark.parametrize("settings", [{}, {"savefig.bbox": "tight", "savefig.transparent": True}])
def test_a_png_has_the_pixels_and_resolution_of_matplotlibs_own(settings):
    figure, own = Figure(figsize=(2.01, 1.33)), io.BytesIO()
    figure.add_subplot().fill_between([0, 1, 2], [1, 3, 2], alpha=0.4)
    with matplotlib.rc_context({"savefig.dpi": 150, **settings}):
        ours = Image.open(io.BytesIO(png(figure)))
        figure.savefig(own, format="png")
    assert np.array_equal(ours, theirs := Image.open(own))
    assert ours.info["dpi"] == theirs.info["dpi"]
