"""The report in the installed Chromium, driven by Playwright."""

import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import pyro_contagion as pc

NAMES = ("chromium", "chromium-browser", "google-chrome")
MARKUP = ["</script><b>bold</b>", '"><img src=x>', "a & b", "$x^$", "遺伝子", "__proto__"]


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, NAMES)), None)
    if program is None:
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture(scope="module")
def fit():
    table = pc.simulate(pc.DiNB(3), 200, 6, seed=1, replicates=2, alpha=0.2).data.table.copy()
    table.index = [*MARKUP, *table.index[len(MARKUP) :]]
    table.loc["faint"] = 1
    epochs = pd.DataFrame({"arm": ["<i>a</i>"] * 6 + ["b"] * 6, "time": [0, 0, 2, 2, 8, 8] * 2})
    epochs, names = epochs.set_axis(table.columns), {"gene_50": "Il2ra", "gene_61": "<b>Actb"}
    data = pc.Counts(table, epochs, None, gene_names=names).filter(min_count=2)
    return pc.fit(pc.DiNB(3), data, "cavi", n_starts=2)


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    sets = {MARKUP[0]: fit.labels.index[fit.labels == "theme_1"][:30]}
    return pc.report(
        fit,
        tmp_path_factory.mktemp("report") / "report.html",
        title=MARKUP[1],
        names={3: f"={MARKUP[0]}"},
        enrichment=pc.enrich(fit, sets),
        predictive=pc.check_predictive(fit, n_draws=10),
        stability=pc.stability(fit, n_resamples=1, n_seeds=0, n_jobs=1),
    )


@pytest.fixture
def page(browser, path):
    with browser.new_page() as page:
        faults = []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message))
        page.goto(path.as_uri())
        yield page
    assert faults == []


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def column(page, number):
    return texts(page, f"#gene-table td:nth-child({number})")


def test_the_page_loads_only_itself_and_every_figure_decodes(page, path):
    urls = set()
    page.on("request", lambda request: urls.add(request.url))
    page.reload()
    assert {url for url in urls if not url.startswith("data:")} == {path.as_uri()}
    widths = page.evaluate("[...document.images].map((image) => image.naturalWidth)")
    assert len(widths) == 10
    assert min(widths) > 200


def test_users_text_stays_text(page):
    assert texts(page, "h1") == [MARKUP[1]]
    assert texts(page, "#theme-3 .name") == [f"={MARKUP[0]}"]
    assert texts(page, "#theme-1 .sets td")[0] == MARKUP[0]
    for gene in MARKUP:
        page.fill("#search", gene)
        assert column(page, 1) == [gene]
    assert texts(page, "b, i, img[src=x]") == []


def test_a_row_shows_the_fits_numbers(page, fit):
    page.fill("#search", "GENE_17")
    assert column(page, 1)[0] == "gene_17"  # before gene_170 and its like
    assert texts(page, "#found") == ["1–11 of 11"]
    assert f"theme_{column(page, 2)[0][0]}" == fit.labels["gene_17"]
    assert column(page, 4)[0] == f"{fit.memberships.loc['gene_17'].max():.2f}"
    assert column(page, 7)[0] == f"{fit.data.table.loc['gene_17'].mean():.0f}"


def test_a_pasted_list_finds_its_genes_and_explains_the_dropped(page):
    page.fill("#search", "gene_20, gene_31 faint absent")
    assert sorted(column(page, 1)) == ["gene_20", "gene_31"]
    assert texts(page, "#dropped") == ["Not fitted: faint (below 2 in every library)."]
    assert texts(page, "#unknown") == ["Not found in the counts: absent."]
    page.fill("#search", "gene_")
    assert page.is_hidden("#unknown")
    page.fill("#search", "absent")
    assert texts(page, "#found") == ["No gene matches"]


def test_the_search_finds_names(page):
    for query in ("IL2", "gene_50"):
        page.fill("#search", query)
        assert column(page, 1) == ["Il2ra gene_50"]
    page.fill("#search", "il2ra <b>actb gene_20")
    assert sorted(column(page, 1)) == ["<b>Actb gene_61", "Il2ra gene_50", "gene_20"]


def test_a_card_leads_to_all_of_its_genes_page_by_page(page, fit):
    page.click("#theme-2 [data-theme]")
    listed = column(page, 1)
    while page.is_enabled("#next"):
        page.click("#next")
        listed += column(page, 1)
    ids = [cell.removeprefix("Il2ra ").removeprefix("<b>Actb ") for cell in listed]
    assert sorted(ids) == sorted(fit.labels.index[fit.labels == "theme_2"])
    page.click("#theme-3 [data-gene]")
    assert column(page, 1)[0] == texts(page, "#theme-3 [data-gene]")[0]


def test_sorting_and_the_filter_for_switches(page, fit):
    means = fit.data.table.mean(axis=1)
    for expected in (means.idxmax(), means.idxmin()):
        page.click("[data-sort=count]")
        assert column(page, 1)[0] == expected
    switches = pc.stability(fit, n_resamples=0, n_seeds=0).switches
    page.click("#switching")
    assert texts(page, "#found")[0].endswith(f" of {switches.index.nunique()}")
    gene = switches.index.drop_duplicates(keep=False)[0]
    page.fill("#search", gene)
    start, end, *epochs = (cell.split("_") for cell in switches.loc[gene].iloc[:4])
    before, after = (f"time {time} ({arm})" for arm, time in epochs)
    assert column(page, 10)[0] == f"{start[1]} {before} → {end[1]} {after}"


def test_the_filter_for_placement(page, fit):
    page.select_option("#placement-filter", "between")
    ranked = np.sort(fit.memberships.to_numpy(), axis=1)
    between = (ranked[:, -2] >= 0.2) & (ranked[:, -2:].sum(axis=1) >= 0.8)
    assert texts(page, "#found")[0].endswith(f" of {between.sum()}")
    gene = fit.labels.index[between][-1]
    page.fill("#search", gene)
    first, second = (name[-1] for name in fit.memberships.loc[gene].nlargest(2).index)
    assert column(page, 11)[0].startswith(f"between {first} and {second}")


def test_a_genes_plot_reads_true_against_its_axis(page, fit):
    page.fill("#search", "gene_20 gene_31")
    gene = column(page, 1)[1]
    page.click("#gene-table tr:nth-child(2) td:first-child button")
    assert texts(page, "#gene-plot h3") == [gene]
    panel = page.locator("#gene-plot svg").nth(1)

    def heights(selector, name):
        found = panel.locator(selector).all()
        return np.array([float(one.get_attribute(name)) for one in found])

    ticks = [float(text.replace(",", "")) for text in panel.locator(".count").all_text_contents()]
    scale = np.polyfit(heights(".count", "y") - 4, np.log2(np.add(ticks, 0.5)), 1)
    counts = fit.data.table.loc[gene].to_numpy()[6:]
    assert np.allclose(np.polyval(scale, heights("circle", "cy")), np.log2(counts + 0.5), atol=0.03)
    points = panel.locator(".course").get_attribute("d")[1:-2].split("L")
    drawn = np.polyval(scale, [float(point.split(",")[1]) for point in points])
    level = pc.courses(fit).log2_level.loc[gene].to_numpy()[3:]
    assert np.allclose(drawn, np.log2(2**level + 0.5), atol=0.03)


def test_the_download_is_the_filtered_table(page, fit):
    def downloaded():
        with page.expect_download() as started:
            page.click("#download")
        return pd.read_csv(started.value.path(), sep="\t", index_col=0)

    assert sorted(downloaded().index) == sorted(fit.labels.index)
    summary, own = pc.courses(fit).summary, fit.labels == "theme_3"
    direction = summary["direction"][own].mode()[0]
    page.select_option("#theme-filter", "2")
    page.select_option("#direction-filter", label=direction.capitalize())
    table = downloaded()
    assert sorted(table.index) == sorted(summary.index[own & (summary["direction"] == direction)])
    assert set(table["theme_name"]) == {f"'={MARKUP[0]}"}
    wanted = summary["largest_log2_fold"][table.index]
    assert np.allclose(table["largest_log2_fold"], wanted, atol=0.005)


def test_the_page_fits_a_phone(page):
    page.set_viewport_size({"width": 380, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
