"""A random-walk prior that smooths each theme's profile over unevenly spaced times."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_contagion as pc


def random_walk(site):
    """log μ is Brownian motion in real time for each condition, at a learned speed."""
    n_epochs, n_themes = site.shape
    elapsed = site.times - site.times.min()
    course = torch.tensor(site.data.timeline["condition"].factorize()[0])
    speed = pyro.sample("speed", dist.LogNormal(-2.0, 1.0))
    shared = torch.minimum(elapsed[:, None], elapsed) * (course[:, None] == course)
    # Conditions share a level, from which each one's course starts a little apart.
    covariance = 4.0 + 0.1 * (course[:, None] == course) + speed**2 * shared
    covariance = covariance + 1e-4 * torch.eye(n_epochs)  # for epochs at one time in one course
    walk = dist.MultivariateNormal(torch.zeros(n_epochs), covariance)
    return pyro.sample("log_mu", walk.expand([n_themes]).to_event(1)).T.exp()


def main():
    """Sparse simulated counts: 60 genes to fit, with 20 reads each over 12 epochs."""
    times = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])
    shapes = np.exp(np.outer(np.sqrt(times / 48), [-2.0, 0.0, 2.0]))
    profiles = 100 * shapes / shapes.sum(axis=0)
    truth = pc.simulate(pc.DiP(3), 1060, 12, times=times, profiles=profiles, mean_total=20)
    train, test = truth.data.take(range(60)), truth.data.take(range(60, 1060))

    results = {}
    for name, priors in {"default": {}, "random walk": {"mu": random_walk}}.items():
        fit = pc.fit(pc.DiP(3, priors=priors, alpha=0.1), train)
        error = np.log(np.sort(fit.profiles, axis=1) / np.sort(profiles, axis=1))
        results[name] = pc.log_likelihood(fit, test).mean(), np.abs(error).mean()
        print("{}: held out {:.3f} nats a gene, error in log μ {:.3f}".format(name, *results[name]))
    print(pc.profile_intervals(fit, n_draws=200).head())
    return results


if __name__ == "__main__":
    main()
