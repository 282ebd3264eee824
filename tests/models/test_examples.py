"""Each example of docs/extending.md recovers what it was built for."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import pyro_contagion as pc
from tests.reference import agreement


def run(name):
    return runpy.run_path(Path(__file__).parents[2] / "examples" / f"{name}.py")["main"]()


def test_the_random_walk_beats_the_default_on_sparse_counts():
    results = run("random_walk")
    assert results["random walk"][0] > results["default"][0]
    assert results["random walk"][1] < results["default"][1]


def test_the_logistic_normal_finds_which_themes_go_together():
    true, found = run("correlated_themes")
    np.testing.assert_array_equal(np.sign(found), np.sign(true))
    np.testing.assert_allclose(found, true, atol=0.35)


def test_annotation_improves_labels():
    accuracy = run("annotated_alpha")
    assert accuracy["annotated"] > accuracy["plain"] + 0.03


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
