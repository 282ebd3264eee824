"""The reproducible rule, on curves whose answer is plain."""

import numpy as np
import pandas as pd
import pytest

from pyro_contagion.analysis.selection import reproducible


def choose(scores):
    sizes = list(range(1, len(scores[0]) + 1))
    return reproducible(pd.DataFrame(scores, columns=sizes), sizes, np.ones(len(sizes)))


@pytest.mark.parametrize(
    ("means", "best", "at_edge"),
    [
        ([0, 60, 80, 91, 92.5, 94, 95.5, 97, 98.5, 100], 4, False),  # a rise that is just creep
        ([0, 60, 84, 86, 88, 90, 92, 94, 96, 98, 100], 6, False),  # slight gains that add up
        ([0, 30, 55, 75, 90, 100, 99, 98], 6, False),  # the last true themes are small
        ([0, 30, 50, 70, 82, 89, 94, 97.5, 99.8, 100, 100, 100], 9, False),  # and many are
        ([0, 60, 98, 99, 100], 3, False),  # spare themes let the score creep up
        ([0, 47, 94, 95, 96, 97, 98, 99, 100], 3, False),  # and on to the end
        ([0, 50, 80, 80, 100, 100, 100], 5, False),  # one split was wasted
        ([0, -5, 50, 100, 90, 80], 4, False),
        ([0, 25, 50, 75, 100], 5, True),
        ([0, 100, 99], 2, False),
        ([0, 0.01, 0.005], 1, False),
    ],
)
def test_the_rule(means, best, at_edge):
    chosen = choose([means] * 2)
    assert (chosen.best, chosen.at_edge) == (best, at_edge)


@pytest.mark.parametrize("power", [0.5, 0.8, 1.2])
def test_a_noisy_continuum_gets_a_steady_choice_with_most_of_its_gain(power):
    curve = 1 - (np.arange(3, 23) / 3) ** -power
    curve /= curve[-1]
    noise = np.random.default_rng(0).normal(0, 0.005, (30, 20))
    chosen = [choose([100 * (curve + row)] * 2).best for row in noise]
    assert np.ptp(chosen) <= 2
    assert 0.85 < curve[int(np.median(chosen)) - 1] < 0.95


def test_a_few_erratic_genes_do_not_decide():
    scores = np.tile([0.0, 1, 2, 2, 2, 2, 2, 2], (1000, 1)) - 50
    scores[:5, 5:] += 200  # a third of all that is gained
    chosen = choose(scores)
    assert chosen.best == 3
    assert chosen.table["held_out"][8] == pytest.approx(-47)  # the scores stay as they are
