import re
from functools import partial
from pathlib import Path

import pyro
import pytest

import pyro_contagion as pc

PAGE = Path(__file__).parents[1] / "docs" / "extending.md"


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_the_code_of_the_page_runs(monkeypatch):
    monkeypatch.setattr(pc, "fit", partial(pc.fit, n_starts=1, max_iter=5))  # for speed alone
    found = {"__name__": "page"}
    with pyro.get_param_store().scope():
        for block in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
            exec(block, found)
    assert found["fit"].backend == "compiled"
    assert {found[name].backend for name in ("inflated", "batched", "loyal", "smooth")} == {
        "traced"
    }
    assert found["inflated"].estimates["gate"] < 0.02  # the counts have no extra zeros
    assert found["batched"].estimates["response"].shape == (120,)
    assert found["loyal"].estimates["keep"].shape == (3,)
    assert found["shifted"].estimates["shift"].shape == (120,)
    assert found["curved"].backend == "compiled"
    assert found["trained"].latent == ("mu",)
    assert found["draws"]["theta"].shape[0] == 10
    assert found["smooth"].latent == ("scale",)
    assert (found["own"].labels == found["fit"].labels).mean() > 0.8
