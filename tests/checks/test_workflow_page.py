import re
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pytest

import pyro_contagion as pc

PAGE = Path(__file__).parents[2] / "docs" / "bayesian-workflow.md"
SHORTER = {
    "changing, 200": "changing, 100",
    "paper_models(n_themes=3), data": "paper_models(n_themes=3)[1::4], data, n_jobs=1",
    "n_chains=2, n_warmup=50, n_draws=150": "n_chains=1, n_warmup=10, n_draws=30",
    "svi = pc.fit(model, data": "svi = pc.fit(model, data, max_iter=3",
    "range(600)": "range(20)",
    "n_simulations=15": "n_simulations=5, n_starts=1, max_iter=3, n_jobs=1",
    "n_draws=300": "n_draws=30, max_iter=5",
}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pyro_contagion.FitWarning")
def test_the_code_of_the_page_runs_and_bears_out_its_prose(shared, monkeypatch):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL))
    for long, short in SHORTER.items():
        assert code.count(long) == 1
        code = code.replace(long, short)
    monkeypatch.chdir(shared / "data")
    found = {"__name__": "page"}
    with pyro.get_param_store().scope():
        exec(code, found)
    plt.close("all")
    assert found["collection"].table["held_out"].idxmax() == "DiNB normalized"
    assert pc.compare(found["svi"], found["nuts"]).sites.loc["mu", "mean_shift"] > 1
    assert "Replicates agree better" in found["check"].advice
    assert "raise n_draws" in found["check"].advice
    assert list(found["ranking"].index) == ["walk", "stiff"]
