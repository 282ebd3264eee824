import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

import pyro_contagion as pc
from pyro_contagion import cli
from pyro_contagion.analysis.selection import checkpoint
from pyro_contagion.analysis.selection.checkpoint import fingerprint

select = partial(pc.select_themes, n_folds=2, n_starts=1, n_jobs=1)


def test_an_interrupted_sweep_resumes(data, fitted, tmp_path):
    whole = select(pc.DiP(2), data, [2, 3, 4])
    fitted.clear()
    fitted.stop_at = 4
    with pytest.raises(KeyboardInterrupt):
        select(pc.DiP(2), data, [2, 3, 4], checkpoint=tmp_path)
    fitted.stop_at = None
    resumed = select(pc.DiP(7), data, [2, 3, 4], checkpoint=tmp_path)
    assert len(fitted) == 6
    pd.testing.assert_frame_equal(resumed.scores, whole.scores, check_exact=True)

    cut, edited = tmp_path / "themes2-fold0-start0.json", tmp_path / "themes3-fold0-start0.json"
    cut.write_text(cut.read_text()[:50])
    edited.write_text(edited.read_text().replace("[-", "[-9"))
    wider = select(pc.DiP(2), data, [1, 2, 3, 4], checkpoint=tmp_path)
    assert len(fitted) == 6 + 2 + 2
    pd.testing.assert_frame_equal(wider.scores[[2, 3, 4]], whole.scores, check_exact=True)


def test_a_checkpoint_notices_changes(data, tmp_path):
    base = {"model": pc.DiP(2), "data": data, "candidates": [2], "checkpoint": tmp_path}
    select(**base)
    table = data.table.copy()
    table.iloc[7, 2] += 1
    for cause, change in [
        ("counts", {"data": pc.Counts(table, data.epochs, None)}),
        ("size factors", {"data": pc.Counts(data.table, data.epochs, [1, 1, 1, 1, 2])}),
        ("epochs", {"data": pc.Counts(data.table, [0, 0, 1, 2, 3], None)}),
        ("model", {"model": pc.DiP(2, alpha=0.3)}),
        ("model", {"model": pc.DiNB(2)}),
        ("seed", {"seed": 1}),
        ("n_folds", {"n_folds": 3}),
        ("tol", {"tol": 0.1}),
    ]:
        with pytest.raises(pc.InputError, match=f"differ: {cause}\\."):
            select(**base | change)


def edit_the_code(monkeypatch):
    """As if one file of the package had changed, though its version had not."""
    files = checkpoint.sources()
    edited = files | {"pyro_contagion.errors": files["pyro_contagion.errors"] + b"\n"}
    monkeypatch.setattr(checkpoint, "sources", lambda: edited)


def test_the_folder_of_an_earlier_release_is_computed_afresh(fitted, tmp_path):
    """Release 0.1.0 wrote `released_checkpoint` in this very call."""
    shutil.copytree(Path(__file__).with_name("released_checkpoint"), tmp_path, dirs_exist_ok=True)
    data = pc.Counts(np.arange(1, 25).reshape(8, 3) ** 2 % 23, size_factors=None)
    for _ in range(2):  # and then it is resumed
        select(pc.DiP(1), data, [1], checkpoint=tmp_path)
        assert len(fitted) == 2


def test_the_folder_of_other_code_is_computed_afresh(data, fitted, tmp_path, monkeypatch):
    select(pc.DiP(2), data, [1, 2], checkpoint=tmp_path)
    manifest = tmp_path / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"model": "another class"}))
    edit_the_code(monkeypatch)
    select(pc.DiP(2), data, [1], checkpoint=tmp_path)
    select(pc.DiP(2), data, [1, 2], checkpoint=tmp_path)  # K = 2 is still the other code's
    assert len(fitted) == 4 + 2 + 2


def test_the_command_computes_the_folder_of_other_code_afresh(data, fitted, tmp_path, monkeypatch):
    def stop(*arguments, **options):
        select_themes(*arguments, **options)
        raise KeyboardInterrupt

    def fits_of_a_run():
        fitted.clear()
        with pytest.raises(SystemExit, match="130"):
            cli.main(command.split())
        return len(fitted)

    select_themes = pc.select_themes
    monkeypatch.setattr(pc, "select_themes", stop)
    monkeypatch.chdir(tmp_path)
    data.table[:30].to_csv("counts.tsv", sep="\t", header=[0, 1, 2, 3, 4])
    command = "fit counts.tsv --out out --emission poisson --themes 1-2 --jobs 1 --method cavi"
    assert [fits_of_a_run(), fits_of_a_run()] == [20, 0]
    edit_the_code(monkeypatch)
    assert fits_of_a_run() == 20


@pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")
def test_fingerprints_see_inside_priors(data):
    def walk(scale):
        return lambda: pyro.sample("level", dist.LogNormal(0.0, scale))

    def digest(prior):
        return fingerprint(pc.DiP(2, priors={"mu": prior}))

    assert digest(walk(1.0)) == digest(walk(1.0)) != digest(walk(2.0))
    assert digest(dist.Gamma(1.0, 1.0)) != digest(dist.Gamma(1.0, 2.0))
    model = pc.DiP(2, priors={"mu": dist.LogNormal(3.0, 1.0)})
    before = fingerprint(model)
    pc.fit(model, data, max_iter=1)
    assert fingerprint(model) == before
