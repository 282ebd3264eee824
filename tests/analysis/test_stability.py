import dataclasses
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.analysis.contrasts import courses_of
from pyro_contagion.analysis.stability import nearest_themes

SHAPES = np.array([[50, 25, 10, 5, 5, 5], [5, 10, 35, 35, 10, 5], [5, 5, 5, 10, 25, 50]], float)
NO_REFITS = {"n_resamples": 0, "n_seeds": 0}

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def planted(extra=None, epochs=None):
    """Simulated counts: 60 genes of each shape in turn, then the `extra` rows."""
    table = pd.DataFrame(np.random.default_rng(0).poisson(8 * SHAPES.repeat(60, axis=0)))
    table = table.rename(index="g{}".format)
    for gene, counts in (extra or {}).items():
        table.loc[gene] = counts
    return pc.Counts(table, [0, 1, 2, 4, 8, 16] if epochs is None else epochs, None)


def quick(data, n_themes=3, **options):
    return pc.fit(pc.DiP(n_themes, **options), data, "cavi", n_starts=2)


@pytest.fixture(scope="module")
def fit():
    return quick(planted({"silent": [0] * 6, "torn": [1, 0, 0, 0, 0, 1]}))


def test_distinct_themes_come_back_and_an_ambiguous_gene_does_not(fit):
    result = pc.stability(fit, n_resamples=8, n_seeds=1, n_jobs=1)
    assert result.table["status"].tolist() == ["stable"] * 3
    assert not result.table["duplicate"].any()
    assert (result.genes["agreement"][:180] == 1).all()
    assert result.genes["agreement"]["torn"] < 1
    assert np.isnan(result.genes["agreement"]["silent"])
    assert result.refits["kind"].tolist() == ["resampled"] * 8 + ["seed"]
    assert result.notes == ()
    assert "3 stable" in repr(result)


def test_jaccard_and_agreement_against_a_known_mislabelling(fit):
    labels = fit.labels.copy()
    labels.iloc[:20], labels["torn"] = "theme_2", None
    worse = dataclasses.replace(fit, labels=labels, elbo=fit.elbo - len(labels))
    result = pc.stability(worse, n_resamples=1, n_seeds=1, n_jobs=1)
    assert result.table["jaccard"].tolist() == pytest.approx([40 / 60, 60 / 80, 1])
    assert result.table["status"].tolist() == ["loose", "stable", "stable"]
    assert result.refits["label_agreement"].tolist() == pytest.approx([160 / 180] * 2)
    assert result.genes["agreement"][:180].tolist() == [0] * 20 + [1] * 160
    assert f"Seed {result.refits['seed'][1]} fits better, by 1.00" in result.notes[0]


def test_themes_fitted_to_noise_do_not_come_back():
    noise = pc.Counts(np.random.default_rng(0).poisson(100, (300, 8)), size_factors=None)
    result = pc.stability(quick(noise, 4), n_resamples=3, n_seeds=0, n_jobs=1)
    # The truth is one flat theme, which may rightly come back if it holds nearly all the genes.
    spurious = result.table[result.table["genes"] < 0.9 * 300]
    assert len(spurious) >= 3
    assert "stable" not in set(spurious["status"])


def test_a_seed_fixes_the_refits(fit):
    first, again, other = (
        pc.stability(fit, n_resamples=1, n_seeds=1, seed=seed, n_jobs=1) for seed in (4, 4, 5)
    )
    pd.testing.assert_frame_equal(first.refits, again.refits)
    assert set(first.refits["seed"]).isdisjoint([*other.refits["seed"], fit.seed])


def test_near_duplicates(fit):
    profiles = pd.DataFrame({"a": [50, 50, 1e-3], "b": [10, 80, 10], "c": [52, 48, 1e-6]})
    found = nearest_themes(profiles)
    assert found["duplicate"].tolist() == [True, False, True]
    assert found["nearest"][["a", "c"]].tolist() == ["c", "a"]
    assert found["nearest_fold"]["a"] == pytest.approx(50 / 48, abs=0.002)
    assert pc.stability(fit, **NO_REFITS).notes == ()
    twins = replace(fit, profiles=fit.profiles.assign(theme_3=1.1 * fit.profiles["theme_1"]))
    assert "at every epoch: theme_1 and theme_3." in pc.stability(twins, **NO_REFITS).notes[0]


def test_characteristic_genes_are_strong_close_and_well_measured():
    extra = {"faint": SHAPES[0] / 5, "extreme": [900, 200, 50, 9, 9, 9]}
    fit = quick(planted(extra | {"model": np.round(40 * SHAPES[0] ** 1.1)}))
    ranked = pc.stability(fit, n_characteristic=100, **NO_REFITS).characteristic
    first = ranked.index[ranked["theme"] == "theme_1"]
    assert (first[0], first[-1]) == ("model", "faint")
    assert "extreme" not in first[:20]
    assert len(pc.stability(fit, n_characteristic=4, **NO_REFITS).characteristic) == 12


@pytest.mark.parametrize("method", ["cavi", "exact"])
def test_a_planted_switch_is_found_with_its_epochs(method):
    switcher = 8 * np.r_[SHAPES[0, :3], SHAPES[2, 3:]]
    gapped = np.r_[switcher[:2], np.nan, switcher[3:]]
    data = planted({"switcher": switcher, "gapped": gapped})
    fit = pc.fit(pc.DiP(3, "basic"), data, method, n_starts=2)
    found = pc.stability(fit, **NO_REFITS).switches
    assert found.loc["switcher"].iloc[:4].tolist() == ["theme_1", "theme_3", 2, 4]
    assert found.loc["gapped"].iloc[:4].tolist() == ["theme_1", "theme_3", 1, 4]
    assert found["fold"]["switcher"] == pytest.approx(10 / 5, rel=0.1)
    assert found.index.nunique() <= 4  # of 182, by Poisson noise


def test_a_difference_between_conditions_is_not_a_switch():
    epochs = pd.DataFrame({"strain": list("aaabbb"), "time": [0, 1, 2] * 2})
    data = planted({"differs": 8 * np.r_[SHAPES[0, :3], SHAPES[2, 3:]]}, epochs)
    assert "differs" not in pc.stability(quick(data, flavor="basic"), **NO_REFITS).switches.index


@pytest.mark.parametrize(
    ("conditions", "times", "lines"),
    [
        ("saabbb", [0, 1, 2, 1, 2, 3], {"a": [0, 1, 2], "b": [0, 3, 4, 5]}),
        ("saabbb", [0, 0, 2, 1, 2, 3], {"s": [0], "a": [1, 2], "b": [3, 4, 5]}),
        ("abcdef", [5] * 6, {"": [0, 1, 2, 3, 4, 5]}),
    ],
)
def test_only_a_lone_first_epoch_is_a_shared_start(conditions, times, lines):
    data = planted(epochs=pd.DataFrame({"condition": list(conditions), "time": times}))
    assert {name: list(line) for name, line in courses_of(data).lines.items()} == lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": None}, "Expected the Fit"),
        ({"n_resamples": -1}, "n_resamples"),
        ({"min_probability": 0.3}, "min_probability"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_named(fit, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.stability(**{"fit": fit} | options)


def test_a_prior_for_each_gene_allows_other_seeds_only():
    fit = quick(planted(), priors={"alpha": np.full((180, 3), 0.1)})
    with pytest.raises(pc.InputError, match="n_resamples=0"):
        pc.stability(fit)
    assert pc.stability(fit, n_resamples=0, n_seeds=1).refits["label_agreement"][0] == 1
