"""Does the model fit these counts? On overdispersed simulated counts, DiNB does and DiP doesn't."""

import warnings

import arviz as az

import pyro_contagion as pc

data = pc.simulate(pc.DiNB(n_themes=4), n_genes=500, n_epochs=6, replicates=3, seed=0).data

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pc.FitWarning)  # DiP may warn; here the check is to tell us
    fits = {
        "DiP": pc.fit(pc.DiP(n_themes=4), data, method="cavi"),
        "DiNB": pc.fit(pc.DiNB(n_themes=4), data, method="cavi"),
    }

checks = {name: pc.check_predictive(fit) for name, fit in fits.items()}
for name, check in checks.items():
    print(f"{name}: {check.verdict} {check.advice}")
    spread = check.table[check.table["statistic"] == "replicate_spread"]
    print(spread.round(2).to_string(index=False), end="\n\n")

# The likelihoods of held-out genes rank the two models.
ranking = az.compare({name: pc.cross_validate(fit, n_folds=3) for name, fit in fits.items()})
print(ranking[["rank", "elpd_diff", "dse"]].round(1))
