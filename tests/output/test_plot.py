import dataclasses
import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.figure import Figure

import pyro_contagion as pc
from pyro_contagion.analysis.selection.plateau import recommend
from pyro_contagion.output.plot.style import PALETTE

pytestmark = pytest.mark.filterwarnings(
    "ignore::pyro_contagion.FitWarning", "error::RuntimeWarning"
)

TIMES = [0, 15, 30, 180]
SHAPES = np.array([[60, 20, 10, 10], [10, 40, 40, 10], [5, 10, 25, 60]])


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def table():
    """Simulated: 50, 30 and 20 genes of the three shapes, and one without counts."""
    counts = np.random.default_rng(0).poisson(20 * SHAPES.repeat([50, 30, 20], axis=0))
    return pd.DataFrame([*counts, [0] * 4], columns=list("abcd")).rename(index="g{}".format)


@pytest.fixture(scope="module")
def fit(table):
    data = pc.Counts(table, [f"{time}min" for time in TIMES], None)
    return pc.fit(pc.DiP(3), data, "cavi", n_starts=2)


def texts(axes):
    """The strings in the figure, as it is drawn."""
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        np.ravel(axes)[0].figure.savefig(stream, format="svg")
    return [node.text for node in ElementTree.fromstring(stream.getvalue()).findall(".//{*}text")]


def curves(ax):
    return [line for line in ax.lines if line.get_marker() != "None"]


def test_profiles_are_on_real_time_relative_to_the_mean(fit):
    ax = pc.plot.profiles(fit)
    assert ax.get_xlabel() == "time (min)"
    for line, shape in zip(curves(ax), SHAPES, strict=True):
        assert list(line.get_xdata()) == TIMES
        np.testing.assert_allclose(line.get_ydata(), shape / shape.mean(), rtol=0.06)


def test_a_theme_lies_over_its_own_genes(fit, table):
    ax = pc.plot.theme(fit, 3)
    drawn = np.array(ax.collections[-1].get_segments())[..., 1]
    expected = table[80:100].div(table[80:100].mean(axis=1), axis=0).to_numpy()
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(expected, axis=0))
    assert ax.get_title("left") == "Theme 3 · 20 genes"


def test_genes_go_by_their_names(table):
    names = {"g0": "Il2", "g1": "U6", "g2": "U6"}
    data = pc.Counts(table.iloc[[0, 1, 2, 60, 90]], size_factors=None, gene_names=names)
    clusters = pc.baselines.kmeans(data, 2)
    for gene in ("g0", "Il2"):
        assert pc.plot.gene(clusters, gene).get_title("left").startswith("Il2 ·")
    with pytest.raises(pc.InputError, match="Give an id: 'g1', 'g2'"):
        pc.plot.gene(clusters, "U6")
    assert {"Il2", "U6", "g60"} <= set(texts(pc.plot.memberships(clusters)))


def test_a_theme_keeps_its_colour(fit):
    color = pc.plot.colors(fit)["theme_2"]
    assert curves(pc.plot.profiles(fit, ["theme_2"]))[0].get_color() == color
    assert curves(pc.plot.themes(fit)[1])[0].get_color() == color
    assert to_hex(pc.plot.structure(fit).patches[1].get_facecolor()) == color
    assert to_hex(pc.plot.gene(fit, "g60").collections[0].get_facecolor()[0]) == color
    enriched = pc.enrich(fit, {"set": fit.labels.index[50:80]})
    assert to_hex(pc.plot.enrichment(enriched).collections[0].get_facecolor()[0]) == color


@pytest.mark.parametrize(
    "vision",  # Machado, Oliveira and Fernandes's matrices for protanopia and deuteranopia
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    ],
)
def test_the_palette_is_safer_for_colour_blind_readers_than_matplotlibs(vision):
    def closest(colors):
        light = np.clip(to_rgba_array(colors)[:, :3] ** 2.2 @ np.transpose(vision), 0, 1)
        seen = light ** (1 / 2.2)
        return np.linalg.norm(seen[:, None] - seen, axis=2)[np.triu_indices(len(seen), 1)].min()

    assert closest(PALETTE[:10]) > 2 * closest(matplotlib.colormaps["tab10"].colors)
    assert len(set(PALETTE)) == 30


def test_conditions_get_a_line_each_from_their_shared_start(table):
    epochs = pd.DataFrame(
        {"arm": ["start", "_a", "_a", "$b^$"], "time": [0, 6, 24, 6]}, list("abcd")
    )
    ax = pc.plot.theme(pc.baselines.kmeans(pc.Counts(table, epochs, None), 3), "theme_1")
    assert [list(line.get_xdata()) for line in curves(ax)] == [[0, 6, 24], [0, 6]]
    assert len({line.get_linestyle() for line in curves(ax)}) == 2
    assert {"_a", "$b^$"} <= set(texts(ax))


def test_the_heat_map_and_the_structure_plot_show_the_memberships(fit):
    image = pc.plot.memberships(fit).images[0].get_array()
    assert image.argmax(axis=0).tolist() == [0] * 50 + [1] * 30 + [2] * 20
    steps = [patch.get_data() for patch in pc.plot.structure(fit).patches]
    areas = [((top - bottom) * np.diff(edges)).sum() for top, edges, bottom in steps]
    np.testing.assert_allclose(areas, fit.memberships[:100].sum())
    np.testing.assert_allclose(np.max([step.values for step in steps], axis=0), 1)


def test_what_is_drawn_does_not_grow_with_the_genes(fit):
    rows = np.tile(np.arange(100), 300)
    parts = {name: getattr(fit, name).iloc[rows] for name in ("memberships", "labels", "omega")}
    large = dataclasses.replace(fit, data=fit.data.take(rows), **parts)
    assert pc.plot.memberships(large).images[0].get_array().shape == (3, 1000)
    assert len(pc.plot.structure(large).patches[0].get_data().values) == 1000
    assert len(pc.plot.theme(large, 1).collections[-1].get_segments()) == 60


def test_a_gene_shows_its_counts_and_its_theme_at_each_epoch(table):
    switcher = pd.DataFrame([[1200, 400, 500, 1200]], ["switcher"], table.columns)
    factors = np.array([1, 2, 1, 1])
    data = pc.Counts(pd.concat([table[:100], switcher]) * factors, TIMES, factors)
    ax = pc.plot.gene(pc.fit(pc.DiP(3, "basic"), data, "cavi", n_starts=2), "switcher")
    np.testing.assert_allclose(ax.collections[0].get_offsets().T, [TIMES, switcher.iloc[0]])
    assert [text.get_text() for text in ax.texts[:4]] == ["1", "1", "3", "3"]


def test_the_three_scales(fit, table):
    raw, by_gene, by_epoch = (
        np.array(ax.collections[0].get_segments())[..., 1] for ax in pc.plot.scales(fit.data)
    )
    np.testing.assert_allclose(raw.sum(axis=0), table.sum())
    np.testing.assert_allclose(by_gene, raw / raw.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(by_epoch, raw / table.mean().to_numpy())


def test_the_checks_plot_their_own_numbers(fit):
    np.testing.assert_allclose(pc.plot.convergence(fit).lines[0].get_ydata()[-1], fit.elbo / 101)
    scores = pd.DataFrame({2: [-9.0, -9.2], 3: [-5.0, -5.2], 4: [-5.0, -5.19]})
    ax = pc.plot.selection(recommend(scores, True, "exact"))
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[3, -5.1]])

    check = pc.check_predictive(fit, n_draws=10)
    check.table["passed"] = np.arange(len(check.table)) != 1
    inside, outside = pc.plot.predictive(check)[0].collections[1:]
    assert len(inside.get_offsets()) == 3
    np.testing.assert_allclose(outside.get_offsets(), [[1, check.table["observed"][1]]])

    stability = pc.stability(fit, n_resamples=1, n_seeds=1, n_jobs=1)
    assert [bar.get_height() for bar in pc.plot.stability(stability).patches] == [1, 1, 1]


def test_a_comparison_lines_up_themes_that_come_in_another_order(fit):
    def turned(frame):
        return frame.iloc[:, [2, 0, 1]].set_axis(frame.columns, axis=1)

    names = {"theme_3": "theme_1", "theme_1": "theme_2", "theme_2": "theme_3"}
    parts = {
        name: turned(getattr(fit, name)) for name in ("memberships", "concentration", "profiles")
    }
    other = dataclasses.replace(fit, labels=fit.labels.map(names), **parts)
    _, dots, labels = pc.plot.comparison(pc.compare(fit, other))
    np.testing.assert_allclose(*dots.collections[0].get_offsets().T)
    np.testing.assert_allclose(labels.images[0].get_array(), np.eye(3))


def test_a_near_miss_in_labels_is_not_drawn_as_the_limit(fit):
    comparison = dataclasses.replace(pc.compare(fit, fit), label_agreement=0.9697)
    labels = pc.plot.comparison(comparison)[2]
    assert "96.9%" in labels.get_title("left")


@pytest.mark.parametrize(
    "name", ["profiles", "theme", "gene", "memberships", "structure", "scales"]
)
def test_plots_take_axes_baselines_missing_counts_and_any_text(table, name):
    awkward = table[::5].astype(float).rename(index={"g0": "$g^$"}, columns={"a": "$a^$\x07"})
    awkward.iloc[0, 1] = np.nan
    baseline = pc.baselines.poisson_l(pc.Counts(awkward, size_factors=None), 3)
    given = Figure((9, 3)).subplots(1, 3 if name == "scales" else 1)
    subject = {"theme": [1], "gene": ["$g^$"]}.get(name, [])
    drawn = getattr(pc.plot, name)(
        baseline, *subject, **{"axes" if name == "scales" else "ax": given}
    )
    assert list(np.ravel(drawn)) == list(np.ravel(given))
    assert {"$g^$", "$a^$ "} & set(texts(drawn))
    assert pyplot.get_fignums() == []


def test_bad_input_is_named(fit):
    filtered = pc.baselines.kmeans(fit.data.filter(1), 3)
    cases = {
        "no theme 0; they are theme_1 to theme_3": lambda: pc.plot.theme(fit, 0),
        "Did you mean 'g12'": lambda: pc.plot.gene(fit, "G12"),
        "dropped: no counts": lambda: pc.plot.gene(filtered, "g100"),
        "needs 3 matplotlib Axes": lambda: pc.plot.themes(fit, axes=Figure().subplots(1, 2)),
        "one matplotlib Axes": lambda: pc.plot.profiles(fit, ax=Figure()),
        "a fit or a baseline": lambda: pc.plot.structure(fit.data),
        "check_predictive": lambda: pc.plot.predictive(fit),
        "no refits": lambda: pc.plot.stability(pc.stability(fit, n_resamples=0, n_seeds=0)),
    }
    for message, call in cases.items():
        with pytest.raises(pc.InputError, match=message):
            call()
