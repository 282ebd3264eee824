from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
from pyro.optim import Adam
from scipy import stats

import pyro_contagion as pc


def value(comparison, measure):
    table = comparison.table
    return table["value"][table["measure"].str.contains(measure)].item()


def test_trained_svi_is_accepted_and_under_trained_svi_is_not(quick_fit):
    model = pc.DiP(5)
    data = pc.simulate(model, 400, 8, seed=0).data
    reference = quick_fit(model, data)
    assert pc.compare(quick_fit(model, data, "svi"), reference).agrees
    early = quick_fit(model, data, "svi", max_iter=1, optimizer=Adam({"lr": 1e-3}))
    comparison = pc.compare(early, reference)
    assert not comparison.agrees
    assert "does not agree" in comparison.verdict
    assert value(comparison, "gap") == pytest.approx((reference.elbo - early.elbo) / 400, abs=1e-6)


def test_permuted_themes_are_accepted(cavi, permute):
    comparison = pc.compare(permute(cavi, [2, 0, 1]), cavi)
    assert comparison.agrees
    assert comparison.label_agreement == 1
    assert comparison.disagreeing.empty
    assert list(comparison.matches["fit"]) == ["theme_2", "theme_3", "theme_1"]
    for measure in ("gap", "membership distance", "profile distance"):
        assert value(comparison, measure) == pytest.approx(0, abs=1e-9)
    assert comparison.summary["r_hat"].max() < 1.02
    assert comparison.verdict in str(comparison)


def test_the_bound_is_recomputed_and_not_read(cavi):
    assert pc.compare(replace(cavi, elbo=0.0), cavi).agrees
    worse = pc.compare(replace(cavi, profiles=cavi.profiles * 1.2), cavi)
    assert worse.label_agreement == 1
    assert not worse.agrees


def test_changed_genes_are_listed_and_raise_r_hat(cavi, permute):
    other, changed = permute(cavi, [1, 2, 0]), cavi.labels.index[:30]
    fields = {}
    for field in ("labels", "memberships", "concentration"):
        fields[field] = getattr(cavi, field).copy()
        fields[field].loc[changed] = getattr(other, field).loc[changed]
    comparison = pc.compare(replace(cavi, **fields), cavi)
    assert comparison.label_agreement == pytest.approx(0.9)
    assert set(comparison.disagreeing.index) == set(changed)
    assert comparison.matches["shared_genes"].sum() == 270
    r_hat = comparison.summary["r_hat"]
    moved = r_hat.index.str.extract(r"\[(\w+),", expand=False).isin(changed)
    assert r_hat[moved].median() > 2 > 1.02 > r_hat[~moved].max()


def test_intervals_are_the_factors_beta_marginals(cavi, exact):
    summary = pc.compare(exact, cavi).summary
    cells = summary.index.str.extract(r"\[(\w+), (\w+)\]").to_numpy()
    a = np.array([cavi.concentration.at[gene, theme] for gene, theme in cells])
    marginal = stats.beta(a, cavi.concentration.sum(axis=1)[cells[:, 0]].to_numpy() - a)
    np.testing.assert_allclose(marginal.cdf(summary["reference_lower"]), 0.05, atol=0.03)
    np.testing.assert_allclose(summary["reference_mean"], marginal.mean(), atol=0.03)
    assert summary["fit_sd"].mean() > summary["reference_sd"].mean()


def test_an_exact_fit_is_scored_by_the_marginal_likelihood(cavi, exact):
    comparison = pc.compare(cavi, exact)
    assert value(comparison, "log-likelihood of the reference") == pytest.approx(exact.elbo / 300)
    assert cavi.elbo / 300 < value(comparison, "log-likelihood of the fit") < exact.elbo / 300
    assert comparison.pareto_k["reference"].isna().all()


def test_pareto_k_tells_a_narrow_guide_from_a_wide_one(simulation, quick_fit):
    fit = quick_fit(pc.DiNB(3, alpha=2.0), simulation.data.take(np.arange(40)))
    narrow, wide = (replace(fit, concentration=fit.concentration * s) for s in (20, 0.5))
    k = pc.compare(narrow, wide).pareto_k.median()
    assert k["reference"] < 0.3
    assert k["fit"] > 0.7


def test_rows_and_libraries_may_be_in_any_order(cavi, simulation, quick_fit):
    data = simulation.data
    table = data.table.iloc[::-1, ::-1]
    shuffled = pc.Counts(table, data.epochs[table.columns], data.size_factors[table.columns])
    comparison = pc.compare(quick_fit(simulation.model, shuffled), cavi)
    assert comparison.agrees
    assert value(comparison, "membership distance") < 0.01


def test_other_emissions_and_numbers_of_themes(cavi, simulation, quick_fit):
    fewer = quick_fit(pc.DiP(2), simulation.data)
    comparison = pc.compare(fewer, cavi)
    assert not comparison.agrees
    assert comparison.matches["fit"].isna().sum() == 1
    assert value(comparison, "bound of the fit") == pytest.approx(fewer.elbo / 300)
    assert pc.compare(cavi, fewer).label_agreement == comparison.label_agreement < 0.8


def test_shared_sites_with_draws_are_summarised(simulation, quick_fit):
    data = simulation.data.take(np.arange(30))
    fit = quick_fit(pc.DiP(2, priors={"mu": dist.Gamma(1.0, 0.05)}), data)
    row = pc.compare(fit, fit).summary.loc["mu[3, theme_2]"]
    assert row["fit_mean"] == pytest.approx(fit.profiles.loc[3, "theme_2"], rel=0.01)


def test_fits_of_other_counts_are_refused(cavi):
    data = cavi.data
    for other, message in [
        (data.take(np.arange(299)), "same genes.*gene_300"),
        (pc.Counts(data.table + 1, data.epochs), "values differ"),
        (pc.Counts(data.table), "same epoch"),
    ]:
        with pytest.raises(pc.InputError, match=message):
            pc.compare(cavi, replace(cavi, data=other))
    with pytest.raises(pc.InputError, match="Expected the Fit"):
        pc.compare(cavi, data)


def test_the_verdict_names_what_tells_the_fits_apart(cavi, quick_fit):
    assert pc.compare(replace(cavi, seed=3), cavi).verdict.startswith(
        "The CAVI fit (seed: 3) agrees with the CAVI reference (seed: 0): "
    )
    verdict = pc.compare(quick_fit(pc.DiNB(3), cavi.data), cavi).verdict
    assert "fit (alpha: no prior)" in verdict
    assert "reference (alpha: 0.1)" in verdict
    assert "Their priors on 'alpha' differ" in verdict
    verdict = pc.compare(quick_fit(pc.DiP(3, alpha=0.1), cavi.data), cavi).verdict
    assert "fit of DiP(" in verdict
    assert "reference of DiNB(" in verdict
    assert "Their priors" not in verdict
