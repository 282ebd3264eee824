import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
from scipy import stats

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes
from pyro_contagion.models import stock_priors as priors

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")


def with_design(data, conditions, times):
    sheet = pd.DataFrame({"condition": list(conditions), "time": times}, data.table.columns)
    return pc.Counts(data.table, sheet, None)


def log_draws(prior, data, n=4000):
    """Of one theme's log μ, as draws x epochs, by Pyro's vectorised prior predictive."""
    model = pc.DiP(1, priors={"mu": prior})
    with pyro.get_param_store().scope(), pyro.plate("draws", n, dim=-3):
        pyro.set_rng_seed(0)
        site = pyro.poutine.block(model._sites)(data)
        return site.draw("mu").reshape(n, -1).log().numpy()


def test_a_random_walk_has_independent_steps_that_grow_with_the_time():
    data = with_design(pc.simulate(pc.DiP(1), 3, 5).data, "saabb", [0, 1, 8, 2, 4])
    assert list(data.timeline["time"]) == [0, 1, 8, 2, 4]
    logs = log_draws(priors.RandomWalk(2.0), data)
    steps = logs[:, 1:] - logs[:, [0, 1, 0, 3]]  # both courses leave from the lone first epoch
    covariance = np.cov(steps.T) / 2.0**2
    np.testing.assert_allclose(np.diag(covariance), np.array([1, 7, 2, 2]) / 8, rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(steps.T), np.eye(4), atol=0.06)
    assert np.exp(logs.mean()) == pytest.approx(100 / 5, rel=0.05)


@pytest.mark.parametrize("period", [None, 6.0])
def test_a_gaussian_process_has_scikit_learns_kernel(period):
    from sklearn.gaussian_process.kernels import ExpSineSquared, Matern, WhiteKernel

    times = np.array([0, 0.5, 3, 6, 7, 12])
    kernel = Matern(9.0, nu=2.5) * (1.0 if period is None else ExpSineSquared(1.0, period))
    wanted = 0.7**2 * (kernel + WhiteKernel(0.1**2))(times[:, None])
    data = pc.simulate(pc.DiP(1), 3, 6, times=times).data
    logs = log_draws(priors.GaussianProcess(0.7, 9.0, 0.1, period), data)
    found = (logs[:, 1:] - logs[:, :1]).var(axis=0)
    np.testing.assert_allclose(found, 2 * (wanted[0, 0] - wanted[0, 1:]), rtol=0.1)


@pytest.mark.parametrize("scale", [0.0, 0.4])
def test_a_shared_course_learns_how_far_conditions_differ(scale):
    rng = np.random.default_rng(0)
    departures = rng.normal(0, scale, (2, 4, 3))
    mu = np.exp(rng.normal(size=(4, 3)) + departures).reshape(8, 3)
    truth = pc.simulate(pc.DiNB(3), 300, 8, profiles=100 * mu / mu.sum(0), alpha=0.02)
    data = with_design(truth.data, "aaaabbbb", [0, 1, 2, 5] * 2)
    fit = pc.fit(pc.DiNB(3, priors={"mu": priors.SharedCourse()}), data, n_starts=2)
    assert fit.backend == "compiled"
    realised = np.sqrt(np.mean(np.diff(departures, axis=0) ** 2) / 2)
    assert fit.estimates["mu_scale"] == pytest.approx(realised, rel=0.3, abs=0.06)


def test_a_random_walk_brings_sparse_profiles_nearer_the_truth():
    times = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])
    mu = np.exp(np.outer(np.sqrt(times / 48), [-2.0, 0.0, 2.0]))
    given, errors = {"times": times, "profiles": 100 * mu / mu.sum(0), "mean_total": 20}, [0, 0]
    for seed in range(4):
        truth = pc.simulate(pc.DiP(3), 60, 12, seed, **given)
        for i, prior in enumerate(({}, {"mu": priors.RandomWalk()})):
            fit = pc.fit(pc.DiP(3, priors=prior, alpha=0.1), truth.data)
            ratios = fit.profiles.to_numpy()[:, match_themes(fit, truth)] / truth.profiles
            errors[i] += stats.trim_mean(np.abs(np.log(ratios.to_numpy())).ravel(), 0.1)
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("method", ["svi", "cavi", "exact"])
def test_markers_name_their_themes(method):
    truth = pc.simulate(pc.DiNB(4), 400, 6, replicates=2, alpha=0.03)
    wanted = ["theme_3", "theme_1", "theme_4"]
    markers = priors.Markers(
        {k: [*truth.memberships[k].nlargest(4).index, "absent"] for k in wanted}
    )
    fit = pc.fit(pc.DiNB(4, priors={"alpha": markers}), truth.data, method)
    names = dict(zip(fit.profiles.columns, [*wanted, "theme_2"], strict=True))
    assert (fit.labels.map(names) == truth.labels).mean() > 0.9
    summary = markers.summary(fit)
    assert list(summary["markers"]) == [4] * 3
    assert list(summary["nearest"]) == list(summary["theme"])
    swapped = priors.Markers(dict(reversed(markers.genes.items()))).summary(fit)
    assert list(swapped["nearest"]) == list(summary["theme"])[::-1]
    others = pc.transform(fit, truth.data.take(range(20)))  # which lack the markers
    assert (others.idxmax(axis=1) == fit.labels[:20]).mean() >= 0.9


def test_names_follow_themes_that_drift_from_their_start(shared):
    files = (shared / "data" / f"tcell_{name}" for name in ("counts.tsv.gz", "samples.tsv"))
    data = pc.read_counts(*files, epoch=["condition", "time"]).filter(min_count=200)
    rates = (data.table / data.size_factors).T.groupby(data.epochs.to_numpy()).mean()
    data = data.take(np.flatnonzero(np.log(rates + 10).std() > 0.5))
    genes = {
        "early": "IL2 EGR1 EGR2 EGR3 NR4A1 NR4A3 CD69 TNF",
        "proliferation": "MKI67 TOP2A CDK1 CCNB1 CCNA2 BIRC5 RRM2 TYMS",
        "resting": "KLF2 TCF7 IL7R S1PR1 LEF1 KLF3",
        "ribosome": "NOP56 NOP16 NCL NOLC1 DKC1 RRP9 BYSL",
    }
    markers = priors.Markers({name: ids.split() for name, ids in genes.items()})
    fit = pc.fit(pc.DiBNB(5, priors={"alpha": markers}), data, "cavi")
    assert markers.summary(fit)["correlation"].min() > 0.6


def test_stock_priors_are_saved_whole(tmp_path):
    data = pc.simulate(pc.DiP(2), 40, 4).data
    given = {
        "mu": priors.GaussianProcess(noise=0.1, period=dist.LogNormal(1.0, 0.1)),
        "alpha": priors.Markers({"z": ["gene_1"], "a": "gene_2"}, strength=3),
    }
    fit = pc.fit(pc.DiP(2, priors=given), data, n_starts=1, max_iter=2)
    pc.save(fit, tmp_path / "fit.nc")
    loaded = pc.load(tmp_path / "fit.nc")
    for text in ("(noise=0.1, period=LogNormal(1, 0.1))", "Markers('z', 'a', strength=3)"):
        assert text in repr(loaded.model)
    assert pc.log_likelihood(loaded).equals(pc.log_likelihood(fit))
    assert pc.load(tmp_path / "fit.nc", fit.model).model is fit.model
    with pytest.raises(pc.InputError, match="noise"):
        pc.load(tmp_path / "fit.nc", pc.DiP(2, priors=given | {"mu": priors.GaussianProcess()}))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: {"delta": priors.RandomWalk()}, "for 'mu', not for 'delta'"),
        (lambda: {"mu": priors.RandomWalk}, "instance"),
        (lambda: {"mu": priors.RandomWalk(0)}, "positive number"),
        (lambda: {"mu": priors.GaussianProcess(period=dist.Normal(0.0, 1.0))}, "wrong support"),
        (lambda: {"mu": priors.SharedCourse()}, "no two conditions"),
        (lambda: {"alpha": priors.Markers({"a": ["FOS"]})}, "no marker of 'a'"),
        (lambda: {"alpha": priors.Markers(dict.fromkeys("abc", "gene_1"))}, "names 3 themes"),
        (lambda: {"alpha": priors.Markers({"a": []})}, "empty"),
    ],
)
def test_bad_priors_are_refused(given, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(pc.DiNB(2, priors=given()), pc.simulate(pc.DiP(2), 20, 3).data)
