import runpy
from pathlib import Path

import pyro
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_svi_reaches_cavi_and_both_lie_below_exact():
    found = run("svi_cavi_exact")
    assert found["same_bound"].agrees
    assert max(found["svi"].elbo, found["cavi"].elbo) < found["exact"].elbo


def test_the_predictive_check_rejects_dip_and_accepts_dinb():
    found = run("predictive_check")
    assert not found["checks"]["DiP"].passed
    assert found["checks"]["DiNB"].passed
    assert found["ranking"].index[0] == "DiNB"


def test_nuts_agrees_with_exact_inference():
    assert run("nuts")["error"].mean(axis=None) < 0.03
