import base64
import dataclasses
import html
import json
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.analysis.selection.plateau import recommend
from pyro_contagion.output import verdicts
from pyro_contagion.output.captions import describe
from pyro_contagion.output.plot.style import TimeAxis

pytestmark = pytest.mark.filterwarnings(
    "ignore::pyro_contagion.FitWarning", "error::RuntimeWarning"
)


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiNB(2), 150, 5, seed=0, replicates=2, alpha=0.001).data


@pytest.fixture(scope="module")
def fit(data):
    return pc.fit(pc.DiNB(2), data, "cavi", n_starts=2)


@pytest.fixture
def write(tmp_path):
    def write(fit, **found):
        return pc.report(fit, tmp_path / "report.html", **found).read_text("utf-8")

    return write


def states(page):
    return {key: state for state, key in re.findall(r'"verdict (\w+)" id="verdict-(\w+)"', page)}


def genes(page):
    return json.loads(re.search(r'id="gene-data">(.*?)</script>', page)[1])


def selection(*scores):
    return recommend(pd.DataFrame([scores] * 2, columns=[1, 2, 3]), True, "exact")


def test_a_fit_alone_makes_a_full_page_that_names_the_missing_checks(fit, write):
    page = write(fit)
    unrun = dict.fromkeys(["comparison", "predictive", "selection", "stability"], "unrun")
    assert states(page) == {"change": "good", "replicates": "unrun", "convergence": "good"} | unrun
    assert "No gene sets were tested" in page
    assert page.count('<article class="card"') == 2
    assert genes(page)["id"] == fit.labels.index.tolist()
    assert "nearly a hard clustering" in page
    assert f"<dt>numpy</dt><dd>{np.__version__}</dd>" in page


@pytest.mark.parametrize(("alpha", "is_plain"), [(1e-6, True), (0.5, False)])
def test_the_page_names_the_estimator_and_gives_alpha_only_if_genes_mix(alpha, is_plain, write):
    data = pc.simulate(pc.DiNB(2), 150, 5, seed=0, alpha=alpha, mean_total=2000).data
    fit = pc.fit(pc.DiNB(2), data, "exact", n_starts=2)
    page = html.unescape(write(fit))
    assert f"<dd>{fit.marginalization}</dd>" in page
    assert bool(re.search(r"<li>[^<]*plain mixture", page)) == is_plain
    assert (f"{fit.alpha.max():.2g}</dd>" in page) != is_plain


def test_failed_checks_are_shown_as_failed(fit, data, write):
    poor = pc.fit(pc.DiP(2), data, "cavi", n_starts=1, max_iter=1)
    check = pc.check_predictive(poor, n_draws=10)
    page = write(
        poor, comparison=pc.compare(poor, fit), predictive=check, selection=selection(-9, -7, -5)
    )
    bad = dict.fromkeys(["convergence", "comparison", "predictive"], "bad")
    bad |= {"change": "good", "replicates": "unrun"}
    assert states(page) == bad | {"selection": "mixed", "stability": "unrun"}
    assert check.advice in html.unescape(page)


def test_passed_checks_are_shown_as_passed(fit):
    assert verdicts.agrees(fit, pc.compare(fit, fit)).state == "good"
    assert verdicts.fits_counts(pc.check_predictive(fit)).state == "good"
    assert verdicts.why_k(fit, selection(-9, -5, -5)).state == "good"
    assert verdicts.comes_back(pc.stability(fit, n_resamples=1, n_seeds=0)).state == "good"


def test_the_page_is_the_same_after_saving_and_under_any_matplotlib_style(fit, write, tmp_path):
    first = write(fit)
    pc.save(fit, tmp_path / "fit.nc")
    with matplotlib.rc_context({"axes.facecolor": "black", "font.size": 30}):
        same = write(pc.load(tmp_path / "fit.nc")) == first
        assert matplotlib.rcParams["font.size"] == 30
    assert same


def test_one_theme_one_epoch_and_numbers_for_ids(write):
    data = pc.Counts(np.array([[3, 5], [40, 44], [0, 0], [np.nan, np.nan]]), ["x", "x"], None)
    table = genes(write(pc.fit(pc.DiP(1, "basic"), data, "cavi")))
    assert table["theme"] == [0, 0, 0, -1]
    assert table["count"] == [4, 42, 0, -1]


def test_a_loaded_fit_without_its_own_code_is_reported_without_switches(data, write, tmp_path):
    class Own(pc.DiP):
        pass

    pc.save(pc.fit(Own(2), data, "cavi", n_starts=1), tmp_path / "fit.nc")
    assert "Switches of theme are left out" in write(pc.load(tmp_path / "fit.nc"))


def test_a_failed_library_is_named_in_the_cautions_and_the_figures(data, write):
    table = data.table.assign(t2_r1=data.table["t2_r1"] // 60)
    sheet = pd.DataFrame({"run": ["a", "b"] * 5, "id": list("klmnopqrst")}, table.columns)
    failed = pc.Counts(table, data.epochs, samples=sheet)
    page = html.unescape(write(pc.fit(pc.DiNB(2), failed, "cavi", n_starts=1)))
    assert "<li>Library 't2_r1' seems to have failed" in page
    assert f"<td>{table['t4_r2'].sum():,.0f}</td>" in page
    images = re.findall(r'base64,([^"]*)" alt="(?:Each library|The libraries)', page)
    measures, components = (base64.b64decode(image).decode() for image in images)
    assert ">t2_r1<" in measures
    assert re.findall(r">By (\w+)<", components) == ["run"]


def test_an_empty_theme_gets_a_card(fit, write):
    emptied = dataclasses.replace(fit, labels=fit.labels.replace("theme_2", "theme_1"))
    assert write(emptied).count(">empty</span>") == 1


@pytest.mark.parametrize(
    ("arms", "profile", "words"),
    [
        ("aaaa", [1, 1.1, 1, 1], "Nearly flat: it moves by 10%."),
        ("aaaa", [1, 20, 4, 4.5], "It rises 20-fold by 1 h, then falls 5.0-fold by 2 h."),
        ("aaaa", [1, 1.5, 1, 0.6], "It rises 1.5-fold by 1 h, then falls 2.5-fold by 3 h."),
        ("aaaa", [1, 3, 2.8, 6], "It rises 6.0-fold by 3 h."),
        ("aaaa", [2, 2, 1, 8], "It falls 2.0-fold by 2 h, then rises 8.0-fold by 3 h."),
        ("aaaa", [3, 3.1, 2, 1], "It falls 3.0-fold by 3 h."),
        ("saab", [1, 1, 1, 2], "a: stays near its first level. b: rises 2.0-fold by 3 h."),
        ("aabb", [1, 2, 4, 2], "Starts 4.0-fold higher in b than in a. a: rises 2.0-fold by 1 h."),
    ],
)
def test_shapes_in_words(arms, profile, words):
    epochs = pd.DataFrame({"arm": list(arms), "time": ["0h", "1h", "2h", "3h"]})
    time_axis = TimeAxis(pc.Counts(np.ones((2, 4), int), epochs))
    assert describe(np.array(profile, float), time_axis).replace("\n", " ").startswith(words)


def test_a_caption_of_many_swings_keeps_the_largest():
    time_axis = TimeAxis(pc.Counts(np.ones((2, 7), int), [f"{t}h" for t in range(7)]))
    assert describe(np.array([1.0, 4, 1, 1.5, 1.1, 5, 1]), time_axis) == (
        "It rises 4.0-fold by 1 h, then falls 4.0-fold by 2 h, then rises 5.0-fold by 5 h, then "
        "falls 5.0-fold by 6 h, with smaller swings too."
    )


def test_results_of_another_fit_are_refused_and_nothing_is_written(fit, data, tmp_path):
    other = pc.fit(pc.DiP(3), data, "cavi", n_starts=1)
    results = {
        "comparison": pc.compare(other, other),
        "stability": pc.stability(other, n_resamples=0, n_seeds=0),
        "enrichment": pc.enrich(other, {"set": other.labels.index[:50]}),
    }
    for name, result in results.items():
        with pytest.raises(pc.InputError, match=f"{name} is of another fit"):
            pc.report(fit, tmp_path / "report.html", **{name: result})
    with pytest.raises(pc.InputError, match="result of `enrich`"):
        pc.report(fit, tmp_path / "report.html", enrichment="sets.gmt")
    with pytest.raises(pc.InputError, match="Expected the Fit"):
        pc.report(data, tmp_path / "report.html")
    assert list(tmp_path.iterdir()) == []
