"""The posteriors' calibration and speed, and the stock priors on real counts.

    python benchmarks/posteriors.py [--data FOLDER] [-n N] SECTION ...

Times are CPU seconds, so chains take turns. The section `peer` needs NumPyro.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy.optimize import minimize

import pyro_contagion as pc
from pyro_contagion.checks.alignment import match_themes

DATA = Path(__file__).parents[2] / "shared" / "data"
PRIOR = dist.LogNormal(2.5, 1.0)
# Calibration is exact only if every site has a prior to draw its truth from.
FULL = {"mu": PRIOR, "delta": dist.LogNormal(-0.3, 0.5), "alpha": dist.LogNormal(-2.3, 0.3)}
METHODS = {
    "NUTS": {"method": "nuts", "n_chains": 1, "n_warmup": 50, "n_draws": 198},
    "The marginal guide": {"guide": "marginal", "n_draws": 99},
    "Default SVI, through profile_intervals": {"laplace": True},
    "Default SVI's own factors": {},
}
MARKERS = {
    "early": ["IL2", "EGR1", "EGR2", "EGR3", "NR4A1", "NR4A3", "CD69", "TNF"],
    "proliferation": ["MKI67", "TOP2A", "CDK1", "CCNB1", "CCNA2", "BIRC5", "RRM2", "TYMS"],
    "resting": ["KLF2", "TCF7", "IL7R", "S1PR1", "LEF1", "KLF3"],
    "ribosome biogenesis": ["NOP56", "NOP16", "NCL", "NOLC1", "DKC1", "RRP9", "BYSL"],
}


def timed(work, *args, **kwargs):
    start = time.process_time()
    return work(*args, **kwargs), time.process_time() - start


def coverage(n_tables):
    """Each method on the same tables, whose μ, δ and α are drawn from the priors."""
    model = pc.DiNB(3, priors=FULL)
    for name, options in METHODS.items():
        found = pc.check_calibration(model, 300, 6, n_tables, replicates=2, **options)
        print(name, found, sep="\n", flush=True)


def intervals(n_tables):
    """How often Laplace's 90% intervals cover the true μ, for fits without priors."""
    for model, n_epochs in ((pc.DiNB(3), 6), (pc.DiNB(3), 24), (pc.DiBNB(3), 6)):
        shares = []
        for seed in range(n_tables):
            truth = pc.simulate(model, 300, n_epochs, seed, replicates=2)
            fit = pc.fit(model, truth.data, "cavi", n_starts=4)
            mu = truth.profiles.to_numpy()[:, match_themes(truth, fit)].ravel()
            found = pc.profile_intervals(fit, n_draws=200)
            shares.append(np.mean((found["lower"] < mu) & (mu < found["upper"])))
        error = np.std(shares, ddof=1) / n_tables**0.5
        print(f"{model}, {n_epochs} epochs: {np.mean(shares):.3f} ± {error:.3f}", flush=True)


def hierarchy(n_draws):
    """Two conditions of three times, whose log μ differ from one course by s. Each route's s."""

    def prior(centred):
        def mu():
            base = pyro.sample("base", dist.Normal(2.5, 1.0).expand([3, 3]).to_event(2)).repeat(
                2, 1
            )
            s = pyro.sample("s", dist.HalfNormal(0.3))
            if centred:
                return pyro.sample("log_mu", dist.Normal(base, s).to_event(2)).exp()
            own = pyro.sample("own", dist.Normal(0.0, 1.0).expand([6, 3]).to_event(2))
            return (base + s * own).exp()

        return mu

    routes = {
        "NUTS": {"method": "nuts", "n_chains": 2, "n_draws": n_draws, "n_jobs": 1},
        "marginal guide": {"guide": "marginal", "n_draws": 200},
        "exact": {"method": "exact"},
        "SVI": {},
    }
    for true in (0.0, 0.05, 0.25):
        base = np.tile([[3.0, 2.0, 1.5], [2.0, 3.0, 2.0], [1.5, 2.0, 3.0]], (2, 1))
        mu = np.exp(base + true * np.random.default_rng(0).standard_normal((6, 3)))
        given = {"profiles": 100 * mu / mu.sum(axis=0), "alpha": 0.1, "mean_total": 60}
        data = pc.simulate(pc.DiP(3), 100, 6, **given).data
        print(
            f"s = {true}; reference, 5, 50 and 95%:", scale_by_grid(data, mu).round(3), flush=True
        )
        for centred, (name, options) in itertools.product((False, True), routes.items()):
            model = pc.DiP(3, priors={"mu": prior(centred)}, alpha=0.1)
            fit, seconds = timed(pc.fit, model, data, n_starts=2, **options)
            s = fit.draws["s"] if fit.draws else fit.estimates["s"]
            form, found = "centred" if centred else "non-centred", np.quantile(s, [0.05, 0.5, 0.95])
            said = [message[:40] for message in fit.warnings]
            print(f"  {form} {name}, {seconds:.0f} s:", found.round(3), said, flush=True)


def scale_by_grid(data, start):
    """Quantiles of `hierarchy`'s s, by code that shares nothing with the package.

    With ω integrated out, a gene is multinomial given its themes, whose 729 values are summed.
    The base is integrated out in closed form, and log μ by Laplace's method at each s of a grid.
    """
    y, sizes = (torch.tensor(v.to_numpy(float)) for v in (data.table, data.size_factors))
    z = torch.tensor(list(itertools.product(range(3), repeat=6)))
    urn = (torch.nn.functional.one_hot(z).sum(1).double() + 0.1).lgamma().sum(1)
    pairs = torch.kron(torch.ones(2, 2), torch.eye(9)).double()

    def loss(log_mu, s):
        rates = log_mu.reshape(6, 3).log_softmax(0)[torch.arange(6), z] + sizes.log()
        prior = dist.MultivariateNormal(0 * log_mu + 2.5, pairs + s**2 * torch.eye(18).double())
        return -(y @ rates.log_softmax(1).T + urn).logsumexp(1).sum() - prior.log_prob(log_mu)

    grid, point, log_p = np.arange(0.6, 0, -0.005) - 0.0025, np.log(start).ravel(), []
    for s in grid:
        gradient, hessian = torch.func.grad(loss), torch.func.hessian(loss)
        f, g, h = (
            lambda x, f=f, s=s: f(torch.tensor(x), s).numpy() for f in (loss, gradient, hessian)
        )
        point = minimize(f, point, jac=g, hess=h, method="trust-exact", tol=1e-4).x
        log_p.append(-f(point) - np.linalg.slogdet(h(point))[1] / 2 - (s / 0.3) ** 2 / 2)
    mass = np.r_[0, np.exp(log_p - np.max(log_p))[::-1].cumsum()]
    return np.interp([0.05, 0.5, 0.95], mass / mass[-1], np.linspace(0, 0.6, len(mass)))


def log_rates(data):
    """Genes x epochs."""
    rates = (data.table / data.size_factors).T.groupby(data.epochs.to_numpy()).mean()
    return np.log(rates.T[data.timeline.index] + 10)


def cycle(n_themes):
    """Yeast's cell cycle without every other time: the error of log μ at the times left out.

    The target is each theme's pooled rate in the libraries left out, over the genes that it labels.
    Linear interpolation is of the same pooled rates at the times kept, and of the fitted profiles.
    """
    whole = pc.read_counts(
        DATA / "yeast_cellcycle_counts.tsv.gz", DATA / "yeast_cellcycle_samples.tsv"
    )
    whole = whole.filter(min_count=20)
    times, sizes = whole.epochs.to_numpy(float), whole.size_factors
    for first in (0, 1):
        kept = np.arange(len(times)) % 2 == first
        left = ~kept & (times > times[kept].min()) & (times < times[kept].max())
        data = pc.Counts(whole.table.loc[:, kept], whole.epochs[kept], sizes[kept])
        rows = np.argsort(-log_rates(data).std(axis=1).to_numpy())[:1000]
        data, rates = data.take(rows), (whole.table / sizes).iloc[rows]
        priors = pc.priors.RandomWalk(), pc.priors.GaussianProcess()
        for prior in (*priors, pc.priors.GaussianProcess(period=dist.LogNormal(np.log(70), 0.2))):
            fit = pc.fit(pc.DiNB(n_themes, priors={"mu": prior}), data)
            pooled = np.log(rates.div(fit.omega, axis=0).groupby(fit.labels).mean().T)
            found = np.log(pc.predict_profiles(fit, times))
            mu, lower, upper = (found[name].unstack()[pooled.columns].to_numpy() for name in found)
            pooled = pooled.to_numpy()
            pooled = pooled - (pooled - mu)[kept].mean(axis=0)  # a theme's scale is a convention
            guesses = {"prior": mu[left]}
            for name, logs in {"linear in profiles": mu, "linear in pooled rates": pooled}.items():
                lines = [np.interp(times[left], times[kept], one[kept]) for one in logs.T]
                guesses[name] = np.transpose(lines)
            errors = {n: np.sqrt(np.mean((v - pooled[left]) ** 2)) for n, v in guesses.items()}
            inside = ((lower < pooled) & (pooled < upper))[left].mean()
            print(
                first,
                prior,
                pd.Series(errors).round(4).to_dict(),
                f"cover {inside:.0%}",
                flush=True,
            )


def markers(n_seeds):
    """Whether themes of activated T cells take the shapes of their markers."""
    files = DATA / "tcell_counts.tsv.gz", DATA / "tcell_samples.tsv"
    data = pc.read_counts(*files, epoch=["condition", "time"]).filter(min_count=200)
    data, prior = (
        data.take(np.flatnonzero(log_rates(data).std(axis=1) > 0.5)),
        pc.priors.Markers(MARKERS),
    )
    for n_themes in (5, 8):
        for seed in range(n_seeds):
            fit = pc.fit(pc.DiBNB(n_themes, priors={"alpha": prior}), data, "cavi", seed)
            print(f"{n_themes} themes, seed {seed}", prior.summary(fit).round(2), sep="\n")


def mixing(mu):
    """The largest R-hat and the least bulk ESS, by ArviZ."""
    columns = mu.reshape(*mu.shape[:2], -1).transpose(2, 0, 1)
    r_hat = max(az.rhat(column) for column in columns) if len(mu) > 1 else np.nan
    return r_hat, min(az.ess(column) for column in columns)


def describe(name, mu, divergences, seconds):
    r_hat, ess = mixing(mu)
    print(
        f"{name}: {seconds:.0f} s, μ's R-hat {r_hat:.3f} and bulk ESS {ess:.0f}, "
        f"{divergences} divergences",
        flush=True,
    )


def peer(n_draws):
    """One chain on 300 simulated genes: ours, and NumPyro's with θ and ω explicit and z summed."""
    import jax
    import numpyro
    from numpyro import distributions as nd

    numpyro.enable_x64()
    data = pc.simulate(pc.DiNB(3), 300, 6, replicates=2).data
    model = pc.DiNB(3, priors={"mu": PRIOR})
    fit, seconds = timed(pc.fit, model, data, "nuts", n_chains=1, n_draws=n_draws)
    describe("ours", fit.draws["mu"], fit.sample_stats["diverging"].sum(), seconds)

    epochs, y = data.timeline.index.get_indexer(data.epochs), data.table.to_numpy()[..., None]
    sizes, pool = data.size_factors.to_numpy()[:, None], np.eye(6)[epochs]

    def explicit():
        free = numpyro.sample("free", nd.LogNormal(2.5, 1.0).expand([6, 3]).to_event(2))
        mu = numpyro.deterministic("mu", 100 * free / free.sum(0))
        delta = numpyro.sample("delta", nd.LogNormal(0.0, 3.0).expand([6, 3]).to_event(2))
        alpha = numpyro.sample("alpha", nd.LogNormal(0.0, 3.0).expand([3]).to_event(1))
        with numpyro.plate("gene", len(y)):
            theta = numpyro.sample("theta", nd.Dirichlet(alpha))
            flat = nd.ImproperUniform(nd.constraints.real, (), ())
            omega = jax.numpy.exp(numpyro.sample("log_omega", flat))[:, None, None]
        counts = nd.NegativeBinomial2(omega * sizes * mu[epochs], (mu / delta)[epochs])
        table = jax.numpy.einsum("njk,jt->ntk", counts.log_prob(y), pool)
        numpyro.factor("y", jax.nn.logsumexp(table, -1, theta[:, None]).sum())

    start = {"free": fit.profiles, "delta": fit.dispersion, "alpha": fit.alpha}
    start |= {"theta": fit.memberships, "log_omega": np.log(fit.omega)}
    init = numpyro.infer.init_to_value(values={n: v.to_numpy() for n, v in start.items()})
    kernel = numpyro.infer.NUTS(explicit, init_strategy=init)
    chain = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=n_draws, progress_bar=False)

    def run():
        chain.run(jax.random.key(0))
        return np.asarray(chain.get_samples(group_by_chain=True)["mu"])

    mu, seconds = timed(run)
    describe("NumPyro", mu, int(chain.get_extra_fields()["diverging"].sum()), seconds)
    shift = np.abs(mu.mean((0, 1)) - fit.draws["mu"].mean((0, 1))) / fit.draws["mu"].std((0, 1))
    print(f"Its means of μ are a median of {np.median(shift):.2f} standard deviations from ours.")


def yeast(n_draws):
    """The marginal guide and NUTS on the whole table."""
    data = pc.read_counts(DATA / "fission_counts.tsv.gz", DATA / "fission_wt_samples.tsv")
    model, data = pc.DiNB(10, priors={"mu": PRIOR}), data.filter(min_count=20)
    guide, seconds = timed(pc.fit, model, data, guide="marginal", n_draws=400)
    print(f"The marginal guide: {seconds:.0f} s", guide.warnings, flush=True)
    options = {"n_warmup": 40, "n_draws": n_draws, "n_jobs": 1, "progress": True}
    fit, seconds = timed(pc.fit, model, data, "nuts", **options)
    describe("NUTS", fit.draws["mu"], fit.sample_stats["diverging"].sum(), seconds)
    print(f"{fit.sample_stats['n_steps'].mean():.1f} gradients a draw", fit.warnings)
    print({name: np.round(mixing(draws), 3).tolist() for name, draws in fit.draws.items()})
    print(pc.compare(guide, fit).sites)


def fly(n_draws):
    """The marginal guide on 14 epochs, where z is sampled."""
    data = pc.read_counts(DATA / "fly_embryo_counts.tsv.gz", DATA / "fly_embryo_samples.tsv")
    model, data = pc.DiNB(10, priors={"mu": PRIOR}), data.filter(min_count=20)
    fit, seconds = timed(pc.fit, model, data, guide="marginal", n_draws=n_draws, progress=True)
    print(fit, f"{seconds:.0f} s", fit.warnings, sep="\n")


if __name__ == "__main__":
    sizes = {coverage: 20, intervals: 20, hierarchy: 400, peer: 200, yeast: 400, fly: 200}
    sizes |= {cycle: 6, markers: 3}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=[run.__name__ for run in sizes])
    parser.add_argument("-n", type=int, help="the number of tables, draws, seeds or themes")
    parser.add_argument("--data", type=Path, default=DATA)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.FitWarning)  # each section prints those that matter
    DATA = arguments.data
    for section in map(globals().get, arguments.sections):
        section(arguments.n or sizes[section])
