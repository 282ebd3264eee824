import re
from pathlib import Path

import pytest

import pyro_contagion as pc

PAGE = Path(__file__).parents[2] / "docs" / "bayesian-workflow.md"


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pyro_contagion.FitWarning")
def test_the_code_of_the_page_runs(monkeypatch):
    fit = pc.fit

    def shortened(model, data, **options):
        if options.get("method") == "nuts":
            options |= {"n_chains": 2, "n_warmup": 15, "n_draws": 30}
        if options.get("guide") == "marginal":
            options |= {"n_draws": 60, "max_iter": 5}
        return fit(model, data, **options)

    monkeypatch.setattr(pc, "fit", shortened)
    found = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        exec(block, found)
    assert list(found["ranking"].index) == ["wide", "stiff"]
    assert pc.compare(found["marginal"], found["nuts"]).label_agreement >= 0.95
    quick, full = (pc.compare(found[name], found["nuts"]).sites for name in ("svi", "marginal"))
    assert quick.loc["mu", "mean_shift"] > 2 * full.loc["mu", "mean_shift"]
