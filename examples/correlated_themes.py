"""A logistic-normal θ, under which themes can tend to occur together."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

import pyro_contagion as pc


def logistic_normal(site):
    """Runs inside the gene plate, so each gene draws its own logits."""
    n_themes = site.shape[-1]
    mean = pyro.param("logit_mean", torch.zeros(n_themes))
    root = pyro.param("logit_root", 2 * torch.eye(n_themes), constraints.lower_cholesky)
    return pyro.sample("logits", dist.MultivariateNormal(mean, scale_tril=root)).softmax(-1)


def main():
    """Simulated genes in which themes 1 and 2 go together, and so do 3 and 4."""
    pairs = np.kron(np.eye(2), np.ones((2, 2)))
    logits = np.random.default_rng(0).multivariate_normal(np.zeros(4), 3 * pairs + np.eye(4), 300)
    theta = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    levels = np.array([np.roll([5.0, 15, 45, 135], t // 3) for t in range(12)])
    model = pc.DiP(4, "basic", priors={"theta": theta, "mu": levels})
    truth = pc.simulate(model, 300, 12)

    fit = pc.fit(pc.DiP(4, "basic", priors={"theta": logistic_normal, "mu": levels}), truth.data)
    # Adding a constant to a gene's logits changes nothing, so centre them before comparing.
    root = (np.eye(4) - 1 / 4) @ fit.params["logit_root"]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    found = root @ root.T
    true = np.corrcoef((logits - logits.mean(axis=1, keepdims=True)).T)
    print("true correlations", true.round(2), "fitted", found.round(2), sep="\n")
    return true, found


if __name__ == "__main__":
    main()
