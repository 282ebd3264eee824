"""Nothing here loads torch until a fixture runs: test_arviz_compat.py also runs without it."""

import warnings
from dataclasses import replace

import pytest

import pyro_contagion as pc


@pytest.fixture(scope="session")
def quick_fit():
    def fit(model, data, method="cavi", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pc.FitWarning)
            return pc.fit(model, data, method, **{"n_starts": 2} | options)

    return fit


@pytest.fixture(scope="session")
def simulation():
    model = pc.DiNB(3, alpha=0.1)  # mean-field would take α to 0 on so short a series
    return pc.simulate(model, 300, 5, seed=1, replicates=2, size_factors=[0.7, 1.4] * 5)


@pytest.fixture(scope="session")
def cavi(simulation, quick_fit):
    return quick_fit(simulation.model, simulation.data)


@pytest.fixture(scope="session")
def exact(simulation, quick_fit):
    return quick_fit(simulation.model, simulation.data, "exact")


@pytest.fixture(scope="session")
def permute():
    def permuted(fit, order):
        """The same fit, whose theme i is the old theme order[i]."""
        names = fit.profiles.columns
        changes = {
            field: getattr(fit, field).iloc[:, order].set_axis(names, axis=1)
            for field in ("memberships", "concentration", "profiles", "dispersion")
        }
        labels = fit.labels.map(dict(zip(names[order], names, strict=True)))
        return replace(fit, **changes, labels=labels, alpha=fit.alpha.iloc[order].set_axis(names))

    return permuted
