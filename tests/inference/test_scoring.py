import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyro_contagion as pc
from tests.own_models import Overdispersed
from tests.reference import enumerate_gene, log_densities, table_of


def libraries(data, chosen, size_factors=True):
    names = data.table.columns[chosen]
    factors = data.size_factors[names] if size_factors else "median-ratio"
    return pc.Counts(data.table[names], data.epochs[names], factors)


def test_the_score_is_the_posterior_predictive_probability():
    data = pc.simulate(pc.DiP(3), 60, 4, replicates=2, size_factors=np.linspace(0.5, 2, 8)).data
    fit = pc.fit(pc.DiP(3), libraries(data, [0, 2, 4, 6]), "exact")
    new = libraries(data, [3]).take([9, 2])
    found = pc.score_libraries(fit, new)
    assert list(found.index) == ["gene_10", "gene_3"]
    for n, gene in ((9, "gene_10"), (2, "gene_3")):
        table = np.array(list(log_densities(fit, n).values()))
        phi = enumerate_gene(table, fit.alpha.to_numpy())[2][1]
        mean = fit.omega[gene] * new.size_factors.item() * fit.profiles.iloc[1]
        expected = np.log(phi @ stats.poisson.pmf(new.table.loc[gene].item(), mean))
        assert found[gene] == pytest.approx(expected)


@table_of(
    {
        "DiBNB": pc.DiBNB(2),
        "gene dispersion": pc.DiNB(2, dispersion="gene"),
        "sticky": pc.DiNB(2, assignment=pc.Sticky()),
        "subclass": Overdispersed(2),
    }
)
@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_the_probabilities_of_a_new_count_sum_to_one(model):
    table = pc.simulate(pc.DiBNB(2), 80, 3, replicates=2, mean_total=30).data.table
    table = pd.concat([table, pd.DataFrame([[4, 7, 2, 3, 9, 5]] * 60, columns=table.columns)])
    table.index = table.index.astype(str)
    fit = pc.fit(model, pc.Counts(table, [0, 0, 1, 1, 2, 2], None), "cavi", n_starts=1, max_iter=5)
    new = pc.Counts(pd.DataFrame({"new": range(60)}, table.index[80:]), [1], [0.7])
    total = np.exp(pc.score_libraries(fit, new)).sum()
    assert total == pytest.approx(1, abs=0.03 if "Sticky" in repr(model) else 2e-3)


@pytest.mark.parametrize("family", [pc.DiNB, pc.DiBNB])
def test_the_true_model_predicts_best(family):
    data = pc.simulate(family(3), 400, 5, replicates=3, mean_total=3000, dispersion=2.0).data
    old, new = (libraries(data, np.arange(15) % 3 < 2), libraries(data, np.arange(15) % 3 == 2))
    scores = {
        f: pc.score_libraries(pc.fit(f(3), old, "exact", n_starts=2), new).mean()
        for f in (pc.DiNB, pc.DiBNB)
    }
    assert max(scores, key=scores.get) is family


def test_size_factors_are_estimated_against_the_fitted_table():
    factors = np.tile([1.0, 3.0], 4)
    data = pc.simulate(pc.DiP(3), 500, 4, replicates=2, size_factors=factors).data
    fit = pc.fit(pc.DiP(3), libraries(data, factors == 1), "cavi", n_starts=2)
    found = pc.score_libraries(fit, libraries(data, factors == 3, size_factors=False))
    np.testing.assert_allclose(list(found.attrs["size_factors"].values()), 3, rtol=0.05)
    given = pc.score_libraries(fit, libraries(data, factors == 3))
    assert found.mean() == pytest.approx(given.mean(), abs=0.15)


def test_unknown_genes_and_epochs_are_named():
    data = pc.simulate(pc.DiP(2), 30, 3).data
    fit = pc.fit(pc.DiP(2), data.take(range(20)), "cavi", n_starts=1)
    with pytest.raises(pc.InputError, match="no genes 'gene_21'"):
        pc.score_libraries(fit, data)
    with pytest.raises(pc.InputError, match="no epoch '7'"):
        pc.score_libraries(fit, pc.Counts(data.table.iloc[:20, :1], [7], None))
