"""Each example of docs/extending.md recovers what it was built for."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import pyro_contagion as pc
from tests.reference import agreement

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(EXAMPLES / f"{name}.py")["main"]()


def test_the_logistic_normal_finds_which_themes_go_together():
    true, found = run("correlated_themes")
    np.testing.assert_array_equal(np.sign(found), np.sign(true))
    np.testing.assert_allclose(found, true, atol=0.35)


def test_a_latent_omega_is_nearer_the_truth_than_the_totals():
    errors, spread = run("latent_omega")
    assert errors["latent"] < 0.85 * errors["from totals"]
    assert spread == pytest.approx(0.5, abs=0.1)


def test_a_new_emission_works_with_every_method_and_check():
    truth, fits = run("zero_inflated")
    for fit in fits.values():
        assert np.median(fit.estimates["gate"]) == pytest.approx(0.25, abs=0.03)
        assert agreement(fit.labels, truth.labels) > 0.8
    assert pc.compare(fits["svi"], fits["cavi"]).agrees
    assert pc.check_predictive(fits["exact"]).passed
    assert not pc.check_predictive(pc.fit(pc.DiP(3, "basic"), truth.data, "cavi")).passed


def test_a_term_finds_the_degraded_libraries():
    true, found, fit, plain = run("degraded_libraries")
    np.testing.assert_allclose(found, true, atol=0.08)
    assert fit.elbo > plain.elbo + 300


def test_an_assignment_finds_its_half_life():
    scores, half_life = run("fading_memory")
    assert half_life == pytest.approx(3, rel=0.25)
    assert scores["fading"] > scores["sticky"] > scores["independent"]
