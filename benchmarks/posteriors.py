"""Coverage of the profiles' intervals, calibration of NUTS, and its speed.

python benchmarks/posteriors.py coverage|speed|yeast|priors
"""

import argparse
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
from pyro.infer import MCMC, NUTS
from scipy.stats import chisquare

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes
from pyro_contagion.inference.draws import draw_sites

DATA = Path(__file__).parents[2] / "shared" / "data"
PRIOR = dist.LogNormal(2.5, 1.0)
MODEL = pc.DiNB(3, priors={"mu": PRIOR})
SHORT = {"method": "nuts", "n_chains": 1, "n_warmup": 25, "n_draws": 149}
# Calibration by ranks needs the very priors that the truth was drawn from.
FULL = {"mu": PRIOR, "delta": dist.LogNormal(-0.3, 0.5), "alpha": dist.LogNormal(-2.3, 0.3)}
METHODS = {
    "svi": (MODEL, {}),
    "marginal": (MODEL, {"guide": "marginal", "n_draws": 300}),
    "nuts": (pc.DiNB(3, priors=FULL), SHORT),
}


def table(seed, **truth):
    return pc.simulate(pc.DiNB(3), 300, 6, seed, replicates=2, **truth)


def timed(work, *args, **kwargs):
    start = time.process_time()
    return work(*args, **kwargs), time.process_time() - start


def from_prior(seed):
    """A table whose μ, δ and α are drawn from the priors of `FULL`."""
    rng = np.random.default_rng(seed)
    mu, delta = rng.lognormal(2.5, 1.0, (6, 3)), rng.lognormal(-0.3, 0.5, (6, 3))
    alpha = rng.lognormal(-2.3, 0.3, 3)
    return table(seed, profiles=100 * mu / mu.sum(axis=0), dispersion=delta, alpha=alpha)


def coverage(n_tables):
    """The share of true μ_tk in 90% intervals, and the truth's ranks among NUTS's draws."""
    rows, ranks = [], {"mu": [], "delta": [], "alpha": []}
    for seed in range(n_tables):
        truth, row = from_prior(seed), {}
        for name, (model, options) in METHODS.items():
            fit = pc.fit(model, truth.data, seed=seed, **options)
            order = match_themes(truth, fit)
            ends = {name: pc.profile_intervals(fit, n_draws=400)[["lower", "upper"]].to_numpy().T}
            if name == "svi":
                draws = draw_sites(fit, 200)["mu"].reshape(200, -1)
                ends["svi's own factors"] = np.quantile(draws, [0.05, 0.95], axis=0)
            mu = truth.profiles.to_numpy()[:, order].ravel()
            row |= {key: np.mean((low < mu) & (mu < high)) for key, (low, high) in ends.items()}
        for site, found in ranks.items():
            found.extend((fit.draws[site][0] < truth.estimates[site][..., order]).sum(0).ravel())
        rows.append(row)
        print(seed, {name: round(float(share), 2) for name, share in row.items()}, flush=True)
    print(pd.DataFrame(rows).agg(["mean", "sem"]).round(3))
    for site, found in ranks.items():
        counts = np.bincount(np.array(found) * 10 // (SHORT["n_draws"] + 1), minlength=10)
        print(f"{site}: ranks by tenth {counts}, p of uniformity {chisquare(counts).pvalue:.2f}")


def mixing(mu):
    """The largest R-hat and the least bulk ESS, by ArviZ."""
    columns = mu.reshape(*mu.shape[:2], -1).transpose(2, 0, 1)
    r_hat = max(az.rhat(column) for column in columns) if len(mu) > 1 else np.nan
    return r_hat, min(az.ess(column) for column in columns)


def describe(name, mu, divergences, seconds):
    r_hat, ess = mixing(mu)
    print(
        f"{name}: {seconds:.0f} s, R-hat {r_hat:.3f}, bulk ESS {ess:.0f}, {divergences} "
        f"divergences, {seconds / ess:.3f} s an effective draw of μ",
        flush=True,
    )


def speed(_):
    """NUTS with its defaults against Pyro's on `model.model`, which must sample each θ_n too."""
    data = table(0).data
    quick, guide = pc.fit(MODEL, data), pc.fit(MODEL, data, guide="marginal")
    fit, seconds = timed(pc.fit, MODEL, data, "nuts")
    describe("method='nuts'", fit.draws["mu"], fit.sample_stats["diverging"].sum(), seconds)
    print(fit.warnings, pc.compare(guide, fit), pc.compare(quick, fit).sites, sep="\n", flush=True)
    pyro.set_rng_seed(0)
    with pc.param_scope(quick):  # with the settings of examples/nuts.py, and a start at the fit
        start = pyro.infer.autoguide.init_to_value(
            values={n: pyro.param(f"{n}.loc").detach().exp() for n in ["mu"]}
        )
        kernel = NUTS(MODEL.model, max_plate_nesting=2, max_tree_depth=3, init_strategy=start)
        mcmc = MCMC(kernel, num_samples=600, warmup_steps=200, disable_progbar=True)
        _, seconds = timed(mcmc.run, data)
    divergences = len(mcmc.diagnostics()["divergences"]["chain 0"])
    describe("stock", mcmc.get_samples(group_by_chain=True)["mu"].numpy(), divergences, seconds)


def read_yeast():
    data = pc.read_counts(DATA / "fission_counts.tsv.gz", DATA / "fission_wt_samples.tsv")
    return data.filter(min_count=20)


def yeast(n_draws):
    """Two short chains on the whole table."""
    model, data = pc.DiNB(10, priors={"mu": PRIOR}), read_yeast()
    fit, seconds = timed(pc.fit, model, data, "nuts", n_chains=2, n_warmup=20, n_draws=n_draws)
    describe("yeast", fit.draws["mu"], fit.sample_stats["diverging"].sum(), seconds)
    print(fit, f"{fit.sample_stats['n_steps'].mean():.1f} gradients a draw", sep="\n")


def priors(n_seeds):
    """SVI with a log-normal prior on μ against CAVI without it, on yeast."""
    data, with_prior = read_yeast(), pc.DiNB(10, priors={"mu": PRIOR})
    for model, method in ((pc.DiNB(10), "cavi"), (with_prior, "svi")):
        pc.fit(model, data, method, max_iter=2)  # which loads the kernels
    for seed in range(n_seeds):
        cavi, base = timed(pc.fit, pc.DiNB(10), data, "cavi", seed)
        svi, seconds = timed(pc.fit, with_prior, data, "svi", seed)
        bounds = [f"{fit.elbo / len(data.table):.4f}" for fit in (cavi, svi)]
        print(
            f"CAVI {base:.2f} s, SVI {seconds:.2f} s, {seconds / base:.1f} times; bounds", *bounds
        )


if __name__ == "__main__":
    sizes = {coverage: 20, speed: 0, yeast: 50, priors: 3}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=[run.__name__ for run in sizes])
    parser.add_argument("-n", type=int, help="the number of tables, draws or seeds")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.FitWarning)  # short chains are too short for the limits
    run = globals()[arguments.what]
    run(arguments.n or sizes[run])
