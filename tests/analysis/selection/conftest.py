import pytest

import pyro_contagion as pc
from pyro_contagion.analysis.selection import plateau


@pytest.fixture(scope="module")
def data():
    return pc.simulate(pc.DiP(3), 200, 5, seed=1, alpha=0.02).data


@pytest.fixture
def fitted(monkeypatch):
    """The model and genes of each fit. Setting `stop_at` interrupts the sweep at that fit."""

    class Calls(list):
        stop_at = last = None

    def fit(model, data, *arguments, **options):
        if len(calls) == calls.stop_at:
            raise KeyboardInterrupt
        calls.append((model, data.table.index))
        calls.last = pc.fit(model, data, *arguments, **options)
        return calls.last

    calls = Calls()
    monkeypatch.setattr(plateau, "fit", fit)
    return calls
