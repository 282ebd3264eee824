import gzip
import itertools
from math import comb
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.analysis.enrichment import read_gmt


def themed(theta, unlabelled=()):
    themes = [f"theme_{k + 1}" for k in range(np.shape(theta)[1])]
    memberships = pd.DataFrame(theta, [f"g{n}" for n in range(len(theta))], themes)
    labels = memberships.idxmax(axis=1)
    return SimpleNamespace(
        memberships=memberships, labels=labels.mask(labels.index.isin(unlabelled))
    )


def ids(*ranges):
    return [f"g{n}" for part in ranges for n in range(*part)]


@pytest.fixture
def fit():
    """Genes 0 to 19 are surely theme 1, 20 to 29 barely so, and 30 to 99 are theme 2."""
    first = np.repeat([0.95, 0.6, 0.1], [20, 10, 70])
    return themed(np.column_stack([first, 1 - first]))


def test_a_table_worked_by_hand(fit):
    sets = {"early": [*ids((0, 12), (97, 100)), "unfitted"], "late": ids((40, 60))}
    table = pc.enrich(fit, sets, background="all").table
    row = table.set_index(["theme", "gene_set"]).loc["theme_1", "early"]
    assert row[["set_size", "theme_size", "overlap"]].tolist() == [15, 30, 12]
    assert (row["expected"], row["fold"]) == pytest.approx((4.5, 12 / 4.5))
    assert row["odds_ratio"] == pytest.approx(12.5 * 67.5 / (3.5 * 18.5))
    exact = stats.contingency.odds_ratio([[12, 3], [18, 67]]).confidence_interval()
    assert exact.low < row["odds_ratio_lower"] < 1.25 * exact.low
    tail = sum(comb(30, x) * comb(70, 15 - x) for x in range(12, 16)) / comb(100, 15)
    assert row["p_value"] == pytest.approx(tail)
    assert row["fdr"] == pytest.approx(4 * tail)  # the smallest of four tests
    assert table["gene_set"].tolist() == ["early", "late", "late", "early"]


@pytest.mark.parametrize("weighted", [False, True])
def test_a_theme_of_unannotated_genes_makes_no_other_enriched(weighted):
    fit, rng = themed(np.eye(3)[np.repeat([0, 1, 2], [200, 200, 400])]), np.random.default_rng(0)
    sets = {i: rng.choice(ids((0, 400)), 100, replace=False) for i in range(25)}
    result = pc.enrich(fit, sets, weighted=weighted)
    assert result.background == "annotated"
    assert result.top().empty
    assert result.is_of(fit)
    assert len(pc.enrich(fit, sets, weighted=weighted, background="all").top(25)) > 40


def test_the_background_holds_the_genes_of_untested_sets_too(fit):
    sets = {"early": ids((0, 12), (97, 100)), "late": ids((40, 60)), "tiny": ids((20, 23))}
    result = pc.enrich(fit, sets)
    row = result.table.iloc[0]
    assert row[["gene_set", "set_size", "theme_size", "overlap"]].tolist() == ["early", 15, 15, 12]
    assert row["p_value"] == pytest.approx(stats.hypergeom.sf(11, 38, 15, 15))
    assert "only 3 sets" in repr(result)


def test_a_few_picked_sets_get_a_warning_that_names_the_other_background(fit):
    sets = {"one": ids((0, 10)), "other": ids((10, 20))}
    with pytest.warns(pc.FitWarning, match="only 2 sets.*--background all"):
        assert pc.enrich(fit, sets).top().empty
    assert len(pc.enrich(fit, sets, background="all").top()) == 2


def test_a_lone_set_is_tested_against_the_labelled_genes(fit):
    fewer = themed(fit.memberships.to_numpy(), unlabelled=ids((50, 100)))
    result = pc.enrich(fewer, {"set": ids((0, 10), (90, 100))})
    assert (result.n_genes, result.n_matched, result.background) == (50, 10, "all")
    assert "A lone set" in repr(result)
    assert result.table["expected"][0] == pytest.approx(10 * 30 / 50)


def test_a_threshold_shrinks_the_theme_but_not_the_background(fit):
    row = pc.enrich(fit, {"set": ids((15, 25))}, min_membership=0.8).table.iloc[0]
    assert (row["theme_size"], row["overlap"], row["expected"]) == (20, 5, 2.0)


def test_the_weighted_test_matches_an_enumeration():
    first = np.array([1.0, 0.85, 0.6, 0.25, 0.1, 0.05, 0.0])
    sets = {"three": ["g0", "g1", "g3"], "four": ["g0", "g2", "g4", "g5"]}
    fit = themed(np.column_stack([first, 1 - first]))
    result = pc.enrich(fit, sets, background="all", weighted=True, min_size=3)
    table = result.table.set_index(["theme", "gene_set"]).loc["theme_1"]
    for name, total in (("three", 2.1), ("four", 1.75)):
        draws = itertools.product(first, repeat=len(sets[name]))
        assert table["overlap"][name] == pytest.approx(total)
        chance = np.mean([sum(draw) > total - 1e-9 for draw in draws])
        assert table["p_value"][name] == pytest.approx(chance)


def test_the_weighted_tail_is_accurate_far_out():
    fit = themed(np.eye(2)[np.repeat([0, 1], [200, 1800])])
    table = pc.enrich(fit, {"set": ids((0, 150), (1000, 1150))}, weighted=True).table
    assert table["p_value"][0] == pytest.approx(stats.binom.sf(149, 300, 0.1), rel=1e-6, abs=0)


@pytest.mark.parametrize("weighted", [False, True])
def test_random_sets_are_seldom_significant(weighted):
    rng = np.random.default_rng(0)
    fit = themed(rng.dirichlet([0.02, 0.2, 0.3], 1500))
    genes = fit.labels.index
    sets = {i: rng.choice(genes, rng.integers(8, 60), replace=False) for i in range(1500)}
    result = pc.enrich(fit, sets, weighted=weighted)
    assert 0.002 < (result.table["p_value"] < 0.01).mean() < 0.013
    assert result.top().empty
    assert "No set is enriched" in repr(result)


def test_top_prefers_a_specific_set_to_a_vague_or_a_tiny_one():
    fit = themed(np.eye(2)[np.repeat([0, 1], [1000, 4000])])
    sets = {"vague": ids((0, 600), (1000, 2200)), "<exact>": ids((0, 60), (1000, 1020))}
    result = pc.enrich(fit, sets | {"tiny": ids((0, 9))}, background="all")
    assert result.table["gene_set"][0] == "vague"
    assert result.top(3)["gene_set"].tolist() == ["<exact>", "vague", "tiny"]
    assert "<exact>" not in result._repr_html_()


def test_few_matching_ids_are_reported_with_the_cure(fit):
    with pytest.warns(pc.FitWarning, match="Few ids match.*--gene-names"):
        result = pc.enrich(fit, {"set": ids((0, 6), (500, 580))})
    assert "6 of the 100" in result.notes[0]


def named(genes, names=None, dropped=()):
    """Gene n is alone in theme n, so that a set's overlaps tell which genes it matched."""
    table = pd.DataFrame([[9, 9]] * len(genes) + [[0, 0]] * len(dropped), [*genes, *dropped])
    data = pc.Counts(table, size_factors=None, gene_names=names).filter(1)
    memberships = pd.DataFrame(np.eye(len(genes)), data.table.index, genes)
    return SimpleNamespace(memberships=memberships, labels=memberships.idxmax(axis=1), data=data)


def matched(fit, members, **others):
    result = pc.enrich(fit, {"set": members} | others, min_size=1)
    found = result.table.query("gene_set == 'set' and overlap > 0")["theme"]
    return sorted(found), " ".join(result.notes[1:])


ENSEMBL = ["ENSG00000000001.5", "ENSG00000000002.11", "ENSG00000000003"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("members", "rows", "note"),
    [
        (["ENSG00000000001", "ENSG00000000003.2"], [0, 2], "2 genes by id, without version"),
        (["ENSG00000000002.9"], [1], "('ENSG00000000002.11' as 'ENSG00000000002.9')"),
        (["ensg00000000002"], [1], "without version suffixes, ignoring letter case"),
        (["Actb", "ENSG00000000003"], [0, 2], "1 gene by name."),
        (["ACTB", "IL2", "nan", "None"], [0, 1], "2 genes by name, ignoring letter case"),
        (["Actb", "ENSG00000000001.5"], [0], "by name"),
        (["ACTB,1.0", "IL2,0.0", "ENSG00000000003,2e-1"], [0, 2], "1 set have weights"),
        (["Actb,1", "Il2,-1"], [0, 1], "1 set have weights"),
    ],
)
def test_members_are_found_under_other_spellings_with_a_note(members, rows, note):
    found, notes = matched(named(ENSEMBL, ["Actb", "Il2", None]), members)
    assert found == [ENSEMBL[row] for row in rows]
    assert note in notes


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
@pytest.mark.parametrize(
    ("genes", "dropped", "members"),
    [
        (["SPAC212.11"], [], ["SPAC212.12"]),
        (["Dl", "dl"], [], ["DL"]),
        (["Dl"], ["dl"], ["dl"]),
        (["ARG5"], [], ["ARG5,6"]),
    ],
)
def test_other_genes_of_like_spelling_are_not_matched(genes, dropped, members):
    assert matched(named([*genes, "x"], dropped=dropped), [*members, "x"])[0] == ["x"]


def test_a_rare_respelling_is_another_gene_and_a_common_one_is_the_same():
    genes = ["Dl", *ids((0, 40))]
    assert matched(named(genes), ["dl", "g0"], others=genes)[0] == ["g0"]
    upper = [gene.upper() for gene in genes]
    assert matched(named(genes), upper, others=genes)[0] == sorted(genes)


def test_rows_that_share_a_name_all_count():
    found, notes = matched(named(["a", "b", "c"], ["U6", "U6", "Il2"]), ["U6"])
    assert found == ["a", "b"]
    assert "Several rows of the table match 'U6'" in notes


@pytest.mark.parametrize("weighted", [False, True])
def test_overlapping_sets_are_named_once_and_no_chain_joins_unlike_ones(weighted):
    fit = themed(np.eye(2)[np.repeat([0, 1], [300, 3000])])
    sets = {
        "best": ids((0, 100)),
        "part": ids((0, 30)),
        "bridge": ids((40, 140), (1000, 1100)),
        "other": ids((100, 140), (1000, 1080)),
        "nowhere": ids((295, 345)),
    }
    result = pc.enrich(fit, sets, background="all", weighted=weighted)
    groups = result.table.query("theme == 'theme_1'").set_index("gene_set")["group"].to_dict()
    assert groups == dict.fromkeys(sets, "best") | {"other": "other", "nowhere": ""}
    assert len(result.top(9)) == 4
    assert result.top(2, grouped=True)["gene_set"].tolist() == ["best", "other"]


def test_sets_of_the_wrong_size_are_counted(fit):
    sets = {"small": ids((0, 4)), "right": ids((0, 5)), "large": ids((0, 51))}
    result = pc.enrich(fit, sets, max_size=50)
    assert set(result.table["gene_set"]) == {"right"}
    assert "1 of 3 sets" in result.notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": "fit.nc"}, "Expected a fit"),
        ({"gene_sets": ["g1"]}, "GMT file or a mapping"),
        ({"gene_sets": {"set": "g1"}}, "list of gene ids"),
        ({"gene_sets": "absent.gmt"}, "no such file"),
        ({"min_membership": 80}, "between 0 and 1"),
        ({"min_membership": 0.99}, "largest is 0.950"),
        ({"min_size": 11}, "largest has 10"),
        ({"max_size": 2}, "max_size"),
        ({"background": "genome"}, "'annotated', 'all'"),
    ],
)
def test_bad_input_is_named(fit, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.enrich(**{"fit": fit, "gene_sets": {"set": ids((0, 10))}} | options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_read_gmt(tmp_path, pack, encoding):
    text = "# made up\r\nGO:1\tréparation\t007\tNA\t\r\n\r\nGO:2\t\t a b \r\nGO:1\t\tc\r\n"
    (path := tmp_path / "sets.gmt").write_bytes(pack(text.encode(encoding)))
    assert read_gmt(path) == {"GO:1": {"007", "NA", "c"}, "GO:2": {"a b"}}


def test_read_gmt_drops_weights(tmp_path):
    (path := tmp_path / "sets.gmt").write_text("a\t\tIL2,1.0\tDUR1,2,0.5\nb\t\tDUR1,2\n")
    assert read_gmt(path) == {"a": {"IL2", "DUR1,2"}, "b": {"DUR1,2"}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a\tb\tc\nname,description,g1\n", "Line 2"),
        (b"", "no gene ids"),
        (gzip.compress(b"a\tb\tc\n" * 99, mtime=0)[:-12], "cut short"),
    ],
    ids=["commas", "empty", "truncated"],
)
def test_a_faulty_gmt_is_named(tmp_path, content, message):
    (path := tmp_path / "sets.gmt").write_bytes(content)
    with pytest.raises(pc.InputError, match=rf"sets\.gmt.*{message}"):
        read_gmt(path)


def test_ribosome_genes_fall_under_stress_in_yeast(yeast, shared):
    clusters = pc.baselines.kmeans(yeast, 6)
    table = pc.enrich(clusters, shared / "data/pombe_goslim_bp.gmt").table
    best = table[table["description"] == "ribosome biogenesis"].sort_values("p_value").iloc[0]
    profile = clusters.profiles[best["theme"]]
    assert best["fdr"] < 1e-20
    assert profile[30] < profile[0]


def test_an_enriched_set_lists_its_genes_in_the_theme():
    table = pc.simulate(pc.DiP(2), 80, 4, seed=0, alpha=0.001).data.table
    fit = pc.fit(pc.DiP(2), pc.Counts(table, gene_names={"gene_9": "Nine"}), "cavi", n_starts=1)
    theme = fit.labels["gene_9"]
    own, others = (list(table.index[(fit.labels == theme) == side]) for side in (True, False))
    found = pc.enrich(fit, {"a": [*own[:20], others[0]], "b": others[1:9]}).table
    row = found.set_index(["theme", "gene_set"]).loc[theme, "a"]
    assert row["genes"].split(", ") == own[:20]
    assert row["gene_names"].split(", ") == [{"gene_9": "Nine"}.get(one, one) for one in own[:20]]
    assert ((found["genes"] != "") == (found["fdr"] <= 0.05)).all()
