from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion.analysis.theme_quality import (
    catch_alls,
    likeness_notes,
    look_alikes,
    tiny_themes,
)

RISE, PEAK = np.linspace(-1, 1, 6), np.array([-0.5, 0.2, 1, 0.3, -0.4, -0.6])


def themed(logs, sizes, noise=0.2):
    """Simulated genes about the given log profiles, with their true labels."""
    rng, names = np.random.default_rng(0), [f"theme_{k + 1}" for k in range(len(logs))]
    own = np.repeat(range(len(logs)), sizes)
    means = 5000 * np.exp(np.array(logs)[own] + rng.normal(0, noise, (len(own), 6)))
    data = pc.Counts(rng.poisson(means), size_factors=None)
    memberships = pd.DataFrame(np.eye(len(logs))[own], data.table.index, names)
    return SimpleNamespace(
        data=data,
        memberships=memberships,
        labels=memberships.idxmax(axis=1),
        profiles=pd.DataFrame(np.exp(logs).T, columns=names),
        omega=pd.Series(5000.0, data.table.index),
    )


@pytest.mark.parametrize(
    ("other", "noise", "alike"),
    [
        (1.25 * RISE, 0.2, True),
        (1.25 * RISE, 0.03, False),  # close, but their genes lie apart
        (2 * RISE, 0.6, False),  # their genes overlap, but one swings twice as far
        (RISE + 1, 0.6, False),  # the basic flavor's themes may differ only in level
    ],
)
def test_look_alikes_need_one_shape_and_overlapping_genes(other, noise, alike):
    fit = themed([RISE, PEAK, other], 50, noise)
    assert look_alikes(fit) == [("theme_1", "theme_3")] * alike
    assert bool(likeness_notes(fit)) == alike


@pytest.mark.parametrize(
    ("sizes", "tiny"),
    [([200, 9, 0], {"theme_2": 9, "theme_3": 0}), ([900, 10, 10], {}), ([12, 5, 3], {})],
)
def test_a_tiny_theme_is_small_in_itself_and_beside_the_others(sizes, tiny):
    assert tiny_themes(themed([RISE, PEAK, -RISE], sizes)).to_dict() == tiny


def test_a_pair_is_named_once_and_a_chosen_number_gets_no_advice():
    fit = themed([RISE, 1.05 * RISE], 50)
    assert " ".join(likeness_notes(fit)).count("theme_1 and theme_2") == 1
    assert "pc.merge_themes(fit, ['theme_1', 'theme_2'])" in likeness_notes(fit)[1]
    assert "--merge 1,2" in likeness_notes(fit)[1]
    assert "--themes 1-2" in likeness_notes(fit)[-1]
    assert likeness_notes(fit, chosen=True) == likeness_notes(fit)[:-1]


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_only_the_fit_with_too_many_themes_is_flagged_in_its_report(tmp_path):
    data = themed([RISE, PEAK, -RISE], 80).data
    assert likeness_notes(pc.fit(pc.DiNB(3), data, "cavi", n_starts=2)) == []
    page = pc.report(pc.fit(pc.DiNB(6), data, "cavi", n_starts=2), tmp_path / "report.html")
    assert "There may be fewer than 6 shapes" in page.read_text("utf-8")
    assert "Nearly the same as" in page.read_text("utf-8")


def test_a_theme_that_is_mostly_spread_is_a_catch_all():
    fit = themed([0.3 * RISE, 3 * PEAK, 0.05 * PEAK], [50, 50, 50])
    fit.dispersion = fit.profiles * [1.0, 1.0, 0.01]  # wide and flat, wide but steep, and narrow
    assert catch_alls(fit) == ["theme_1"]
    assert "Catch-all themes" in likeness_notes(fit)[-1]
