"""Spike-ins and control genes."""

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import Counts, InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::pyro_contagion.InputWarning")

TIMES = np.repeat(range(4), 2)
SHEET = pd.DataFrame({"sample": list("abcdefgh"), "time": TIMES}).to_csv(index=False)
DEPTHS = np.array([1, 2, 1, 0.5, 1, 3, 1, 1])


def simulated(decay, pattern="ERCC-{:05}"):
    """100 genes that shrink by `decay` an epoch, then 20 constant spike-ins."""
    rng = np.random.default_rng(0)
    means = np.r_[np.ones((100, 1)) * decay**TIMES, np.ones((20, 8))] * 3000 * DEPTHS
    ids = [f"ERCC{i}" for i in range(100)] + [pattern.format(i) for i in range(20)]
    return pd.DataFrame(rng.poisson(means), ids, list("abcdefgh"))


def assert_depths(data):
    np.testing.assert_allclose(data.size_factors / data.size_factors["a"], DEPTHS, rtol=0.03)


@pytest.mark.parametrize(
    "pattern", ["ERCC-{:05}", "ERCC_{:05}", "ercc.{:05}", "gSpikein_{}", "SIRV{}", "spike-in {}"]
)
def test_spike_ins_are_set_aside(read, pattern):
    data = read(simulated(1.0, pattern).to_csv(), SHEET)
    assert len(data.table) == 100
    assert data.dropped.tolist() == ["spike-in"] * 20


def test_spike_ins_show_a_global_decay(read):
    text = simulated(0.5).to_csv()
    with pytest.warns(
        InputWarning, match=r"change (7\.9|8\.0|8\.1)-fold.*--size-factors spike-ins"
    ):
        read(text, SHEET)
    assert_depths(read(text, SHEET, size_factors="spike-ins"))


def test_uneven_pipetting_is_no_trend(read):
    table = simulated(1.0)
    table.iloc[100:] *= [1, 3, 4, 2, 2, 1, 1, 3]
    assert read(table.to_csv(), SHEET).size_factors_estimated


def test_control_genes_give_the_size_factors(read, write):
    table = simulated(0.5, "ENSG{:011}.2")
    ids = table.index[100:]
    names = {gene: f"Hk{i}" for i, gene in enumerate(ids)}
    path = write("\r\n".join(["gene_id", *ids.str[:-2]]), "controls.txt")
    for given in ids, path, str(path), ",".join(names.values()):
        data = read(table.to_csv(), SHEET, control_genes=given, gene_names=names)
        assert_depths(data)
        assert len(data.table) == 120
    assert_depths(Counts(table, TIMES, control_genes=ids))


def test_a_table_in_memory_keeps_its_rows_unless_asked():
    with pytest.warns(InputWarning, match="20 spike-ins.*fitted as genes"):
        assert len(Counts(simulated(1.0), TIMES).table) == 120
    data = Counts(simulated(0.5), TIMES, "spike-ins", offsets=np.ones((120, 8)))
    assert_depths(data)
    assert data.offsets.shape == data.table.shape == (100, 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size_factors": "spike-ins"}, "No row is named like a spike-in"),
        ({"control_genes": ["x"]}, "None of the control genes"),
        ({"control_genes": ["h"]}, "no counts in 'b'"),
        ({"control_genes": ["g"], "size_factors": None}, "Keep one"),
        ({"control_genes": "lost.txt"}, "no such file"),
    ],
)
def test_controls_that_cannot_be_used(read, options, message):
    with pytest.raises(InputError, match=message):
        read("gene,a,b\ng,5,6\nh,5,0\n", **options)
