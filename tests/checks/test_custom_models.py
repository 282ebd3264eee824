"""Every check takes every kind of fit, and tells draws from estimates in each."""

from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import constraints

import pyro_contagion as pc


class ZeroInflated(pc.Emission):
    parameters: ClassVar = {"gate": (0.05, constraints.unit_interval)}

    def distribution(self, mean, gate):
        return dist.ZeroInflatedPoisson(mean, gate=gate)


def logistic_normal():
    return pyro.sample("logits", dist.Normal(torch.zeros(2), 2.0).to_event(1)).softmax(-1)


def pooled_rates():
    return dist.LogNormal(pyro.sample("level", dist.Normal(3.0, 1.0)), 1.0)


THETA = np.random.default_rng(0).dirichlet([1, 1], 40)
POSITIVE = dist.LogNormal(0.0, 1.0)

# The model, the fit's options, and the sites that have draws.
CASES = {
    "smoothed by CAVI": (pc.DiNB(2, "smoothed"), {"method": "cavi"}, "theta z"),
    "smoothed by SVI": (pc.DiNB(2, "smoothed"), {}, "theta z rho eta mu delta"),
    "collapsed": (pc.DiP(2), {"guide": "collapsed"}, "theta z"),
    "gene dispersion": (pc.DiNB(2, dispersion="gene"), {"method": "exact"}, "theta z"),
    "gene amplitude": (pc.DiNB(2, dispersion="gene", amplitude="gene"), {}, "theta z"),
    "emission": (pc.MixedMembership(2, emission=ZeroInflated()), {}, "theta z"),
    "logistic normal": (pc.DiP(2, priors={"theta": logistic_normal}), {}, "theta z logits"),
    "fixed theta": (pc.DiP(2, priors={"theta": THETA}), {"method": "cavi"}, "z"),
    "alpha by gene": (pc.DiP(2, priors={"alpha": THETA}), {"method": "exact"}, "theta z"),
    "one alpha": (pc.DiP(2, priors={"alpha": POSITIVE}, alpha="symmetric"), {}, "theta z alpha"),
    "omega": (pc.DiP(2, priors={"omega": POSITIVE}), {}, "theta z omega"),
    "reference": (
        pc.DiP(2, priors={"reference": dist.LogNormal(4.6, 0.1)}),
        {},
        "theta z omega reference",
    ),
    "zeta": (pc.DiNB(2, priors={"zeta": POSITIVE}), {}, "theta z zeta delta"),
    "hierarchy": (pc.DiP(2, priors={"mu": pooled_rates}), {}, "theta z mu level"),
}


@pytest.fixture(scope="module")
def data():
    table = pc.simulate(pc.DiNB(2), 40, 4, replicates=2).data.table.astype(float)
    table.iloc[0], table.iloc[1, :3] = 0, np.nan
    return pc.Counts(table, np.repeat(list("abcd"), 2))


@pytest.mark.parametrize("case", CASES)
def test_checks_take_the_fit(case, data, quick_fit):
    model, options, drawn = CASES[case]
    fit = quick_fit(model, data, **{"method": "svi", "max_iter": 1, "n_starts": 1} | options)
    export = pc.to_arviz(fit, genes=["gene_2", "gene_1", "gene_7"], n_draws=3)
    assert set(export.posterior.data_vars) == set(drawn.split())
    assert not set(export.posterior.data_vars) & set(export.constant_data.data_vars)
    for group in (export.posterior_predictive, export.prior_predictive):
        assert (group["y"].isnull() == export.observed_data["y"].isnull()).all()
        assert not group["y"].sel(gene="gene_1").any()
    if case == "logistic normal":
        assert not hasattr(export, "log_likelihood")
    else:
        # Elsewhere the rates or, in the smoothed flavor, ξ are point estimates.
        assert ("draw" in export.log_likelihood.dims) == (case == "hierarchy")
    other = quick_fit(pc.DiP(1), data)
    ours, one_theme = pc.compare(fit, other).table["value"].iloc[:2]
    assert ours > one_theme
    numbers = pc.check_predictive(fit, n_draws=10).table[["observed", "lower", "upper"]]
    assert np.isfinite(numbers).all(axis=None)


def test_a_zero_inflated_emission_mends_the_zeros(quick_fit):
    model = pc.MixedMembership(2, emission=ZeroInflated())
    data = pc.simulate(model, 300, 4, replicates=3).data
    for fit, passes in [
        (quick_fit(model, data, "svi", max_iter=10), True),
        (quick_fit(pc.DiP(2), data), False),
    ]:
        table = pc.check_predictive(fit, n_draws=20).table
        assert table.query("statistic == 'zeros'")["passed"].all() == passes


def test_a_logistic_normal_theta_is_cross_validated(data, quick_fit):
    model = CASES["logistic normal"][0]
    fit = quick_fit(model, data, "svi", max_iter=1, n_starts=1)
    with pytest.warns(pc.FitWarning, match="did not converge"):
        found = pc.cross_validate(fit, n_folds=2)
    held_out = found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd
    assert held_out == pytest.approx(pc.log_likelihood(fit).sum(), rel=0.2)
