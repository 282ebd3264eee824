"""Pyro's NUTS on the public model, for a small simulated table, checked against exact inference.

Here NUTS samples θ and sums z out, and the rates stay at the fit's estimates. For the rates'
posterior use `pc.fit(model, data, "nuts")`, which integrates θ out: see docs/bayesian-workflow.md.
"""

import warnings

import pyro
from pyro.infer import MCMC, NUTS

import pyro_contagion as pc

data = pc.simulate(pc.DiP(n_themes=3), n_genes=20, n_epochs=5, alpha=0.3, seed=0).data
# NUTS is slow in the corners of the simplex, where a small α puts θ.
model = pc.DiP(n_themes=3, alpha=1.0)
fit = pc.fit(model, data, method="exact")

pyro.set_rng_seed(0)
# The scope warns that the guide isn't this fit's posterior, but only the model is used here.
with warnings.catch_warnings(action="ignore", category=pc.FitWarning), pc.param_scope(fit):
    kernel = NUTS(model.model, max_plate_nesting=2, max_tree_depth=3)  # shallow, to be quick
    mcmc = MCMC(kernel, num_samples=150, warmup_steps=50, disable_progbar=True)
    mcmc.run(data)
    sampled = pc.from_pyro(model, data, mcmc)  # in the scope, whose store has the rates

error = (fit.memberships - sampled.memberships).abs()
print(f"Mean distance between E[θ] by NUTS and by exact inference: {error.mean(axis=None):.3f}")
print(f"Divergences: {len(mcmc.diagnostics()['divergences']['chain 0'])}")
