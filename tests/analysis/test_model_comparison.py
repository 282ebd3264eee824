import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from matplotlib.figure import Figure

import pyro_contagion as pc
from pyro_contagion.analysis.model_comparison import compare_models, near_best
from pyro_contagion.models.model import paper_models


def test_the_true_model_wins_and_gaps_are_explained():
    data = pc.simulate(pc.DiNB(3), 150, 5, replicates=2, alpha=0.03, mean_total=1000).data
    paper = paper_models(3)
    assert len({repr(model) for model in paper}) == 8
    models = [paper[1], paper[4], paper[5], pc.DiNB(3, priors={"mu": dist.LogNormal(3.0, 0.01)})]
    found = compare_models(models, data, n_starts=2, n_jobs=1)
    poisson, basic, true, stiff = (row for _, row in found.table.iterrows())
    assert found.table["held_out"].idxmax() == true.name == "DiNB normalized"
    assert "DiNB normalized predicts held-out genes best." in found.verdict
    assert (true["predictive"], poisson["predictive"], true["agrees"]) == (True, False, True)
    alone = pc.fit(paper[5], data, "cavi", n_starts=2)
    assert true["cavi_bound"] == pytest.approx(alone.elbo / 150)
    assert found.fits[true.name]["cavi"].labels.equals(alone.labels)
    assert list(basic.index[basic.isna()]) == ["held_out", "held_out_error"]
    assert "No CAVI fit" in stiff["note"]
    assert stiff["note"] in repr(found)
    assert list(found.fits[stiff.name]) == ["svi"]

    axes = pc.plot.models(found, axes=Figure().subplots(1, 5))
    assert [label.get_text() for label in axes[0].get_yticklabels()] == list(found.table.index)
    fits = [fit for pair in found.fits.values() for fit in pair.values()]
    for given in (found, fits):
        ax = pc.plot.convergence(given, ax=Figure().subplots())
        assert len({line.get_color() for line in ax.lines}) == 4
        assert {"DiNB basic", "CAVI"} <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_bad_input_is_refused():
    data = pc.simulate(pc.DiP(2), 3, 3).data
    for models, message in [([], "list of models"), ([pc.DiP(4)], "more themes")]:
        with pytest.raises(pc.InputError, match=message):
            compare_models(models, data, n_jobs=1)


def test_one_wild_gene_does_not_make_a_far_worse_model_a_close_one():
    scores = {"best": np.zeros(40), "close": np.tile([1, -1.1], 20), "wild": [-1e5] + [-9] * 39}
    assert near_best(pd.DataFrame(scores)) == ["close"]
