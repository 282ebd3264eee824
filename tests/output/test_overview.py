import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import pyro_contagion as pc
from pyro_contagion.analysis.gene_summaries import typicality
from pyro_contagion.output.figures import house_style, overview_files

pytestmark = pytest.mark.filterwarnings(
    "ignore::pyro_contagion.FitWarning", "error::RuntimeWarning", "error::UserWarning:matplotlib"
)


@pytest.fixture(scope="module")
def fit():
    table = pc.simulate(pc.DiNB(3), 150, 6, seed=0, alpha=0.3, mean_total=900).data.table + 1
    epochs = pd.DataFrame({"arm": ["$a^"] * 3 + ["b"] * 3, "time": [0, 2, 8] * 2}, table.columns)
    return pc.fit(pc.DiNB(3), pc.Counts(table, epochs, None), "exact", n_starts=1)


def draw(fit, *args, **options):
    figure = pc.plot.overview(fit, *args, figure=Figure(), **options)
    FigureCanvasAgg(figure).draw()
    return figure, {ax.get_label(): ax for ax in figure.axes}


def test_the_heat_map_is_the_counts_by_theme_and_membership(fit):
    _, axes = draw(fit)
    folds = np.log2(fit.data.table.div(fit.data.table.mean(axis=1), axis=0)).to_numpy()
    blocks = zip(fit.profiles, axes["heat map $a^"].images, axes["heat map b"].images, strict=True)
    heights = []
    for theme, *images in blocks:
        drawn = np.hstack([image.get_array()[:, ::20] for image in images])
        distances = np.abs(drawn[:, None] - folds).max(axis=2)
        assert distances.min(axis=1).max() < 1e-6
        genes = fit.labels.index[distances.argmin(axis=1)]
        assert sorted(genes) == sorted(fit.labels.index[fit.labels == theme])
        shares = fit.memberships.loc[genes, theme]
        assert np.ptp(shares) > 0.2
        assert (np.diff(shares.round(2)) <= 0).all()
        heights.append(np.ptp(images[0].get_extent()[2:]) / len(genes))
    assert np.allclose(heights, heights[0])


def test_a_row_gives_its_themes_size_genes_and_one_set_of_a_group(fit):
    own = fit.labels.index[fit.labels == "theme_2"]
    result = pc.enrich(fit, {"whole": own[:25], "part": own[:15]}, background="all")
    _, axes = draw(fit, result, n_genes=1)
    texts = [(text.get_text(), text.get_position()[1]) for text in axes["text"].texts]
    height = dict(texts)
    row = {text for text, y in texts if y == height["whole"]}
    (gene,) = row & set(fit.labels.index)
    assert gene in own
    assert {"2", str(len(own)), f"{result.top()['fdr'].iloc[0]:.0e}"} <= row
    assert "part" not in height


@pytest.mark.parametrize("n_themes", [1, 10, 30])
def test_it_fits_a_page_and_no_text_collides(n_themes):
    table = pc.simulate(pc.DiNB(30), 900, 6, seed=0).data.table
    table = table.rename(index=lambda gene: "ENSMUSG0000" + gene * int(gene[-1]) + gene)
    clusters = pc.baselines.kmeans(pc.Counts(table, [0, 15, 30, 60, 120, 180]), n_themes)
    sets = {
        f"{theme} positive regulation of {'a very ' * 5 * i}long process": genes[i::3]
        for theme, genes in clusters.labels.index.groupby(clusters.labels).items()
        for i in range(3)
    }
    figure, axes = draw(clusters, pc.enrich(clusters, sets, min_size=1))
    assert (figure.get_size_inches() * 25.4 <= (183, 247)).all()
    boxes = [text.get_window_extent() for text in axes["text"].texts if text.get_text()]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)  # itself


@pytest.mark.parametrize("flavor", ["basic", "normalized"])
def test_gaps_an_empty_theme_and_epochs_without_times(flavor):
    table = np.array([[3, 50, 9], [40, 4, np.nan], [0, 0, 0], [np.nan] * 3, [9, 9, 90]])
    fit = pc.fit(pc.DiP(2, flavor), pc.Counts(table, ["egg", "larva", "adult"], None), "cavi")
    emptied = dataclasses.replace(fit, labels=fit.labels.replace("theme_2", "theme_1"))
    (image,) = draw(emptied)[1]["heat map"].images
    assert len(image.get_array()) == fit.labels.count()
    assert np.ma.count_masked(image.get_array()[:, ::20]) == 1


def test_the_sets_of_another_fit_are_refused(fit):
    other = dataclasses.replace(fit, labels=fit.labels.replace("theme_2", "theme_1"))
    with pytest.raises(pc.InputError, match="of another fit"):
        draw(fit, pc.enrich(other, {"set": fit.labels.index[:50]}))


def test_a_mark_leads_to_its_genes_row(fit):
    genes = list(fit.labels.index[:8])
    _, axes = draw(fit, mark=genes)
    folds = np.log2(fit.data.table.div(fit.data.table.mean(axis=1), axis=0))
    leaders = {line.get_label(): line.get_ydata() for line in axes["text"].lines}
    for gene in genes:
        image = axes["heat map b"].images[fit.profiles.columns.get_loc(fit.labels[gene])]
        (bottom, top), cells = image.get_extent()[2:], image.get_array()
        row = int((leaders[gene][-1] - top) / (bottom - top) * len(cells))
        assert np.allclose(cells[row, ::20], folds.loc[gene].iloc[3:])
    assert np.diff(sorted(y[0] for y in leaders.values())).min() > 6 / 72
    with pytest.warns(pc.InputWarning, match="room for 19 names"):
        draw(fit, mark=fit.labels.index)


def test_the_files_repeat_byte_for_byte(fit):
    with house_style():
        first, second = (overview_files(fit, typicality(fit), None)[0] for _ in range(2))
    assert first["overview.pdf"].startswith(b"%PDF")
    assert b"<svg" in first["overview.svg"]
    assert first == second
