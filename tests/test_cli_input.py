"""The reading flags, and what the commands say about the input."""

import numpy as np
import pandas as pd
import pytest

from pyro_contagion import InputError, cli
from pyro_contagion.commands.flags import Plan


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command on a table whose library 'f' has failed, and whose epochs are words."""
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).poisson([90, 90, 90, 90, 90, 0.2], (60, 6))
    table = pd.DataFrame(counts, columns=list("abcdef")).rename(index="g{}".format)
    table.to_csv("counts.csv")
    sheet = pd.DataFrame({"sample": list("abcdef"), "time": np.repeat(["M", "G", "S"], 2)})
    sheet.to_csv("samples.csv", index=False)

    def run(command, flags=""):
        with pytest.raises(SystemExit):
            cli.main([command, "counts.csv", "--samples", "samples.csv", *flags.split()])
        return capsys.readouterr()

    return run


def test_describe_warns_once_on_standard_error(run):
    out, err = run("describe")
    assert err.count("Warning: ") == 2
    assert "Library 'f' seems to have failed" in err
    assert "--epoch-order" in err
    assert "agreement" in out
    assert "--epoch-order" not in out


def test_flags_settle_the_warnings(run):
    out, err = run("describe", "--drop f --epoch-order G,S,M")
    assert not err
    assert "in 5 libraries" in out
    assert "given order: 'G', 'S', 'M'" in out


def test_fit_warns_before_fitting_even_when_quiet(run, monkeypatch):
    def stop(*args, **options):
        raise InputError("Fitting began.")

    monkeypatch.setattr("pyro_contagion.commands.pipeline.Pipeline", stop)
    out, err = run("fit", "--themes 2 --out out --quiet")
    assert not out
    assert err.index("(--drop f)") < err.index("Fitting began.")


def test_h5ad_is_among_the_results_only_on_request():
    assert "results.h5ad" in Plan("2", h5ad=True).extra_files
    assert "results.h5ad" not in Plan("2").extra_files


@pytest.mark.parametrize(
    ("themes", "flags", "rule"),
    [
        (None, {}, "reproducible"),
        ("2-20", {}, "reproducible"),
        (None, {"emission": "nb"}, "reproducible"),
        ("2-20", {"emission": "nb"}, "plateau"),
        ("2-20", {"emission": "nb", "rule": "reproducible"}, "reproducible"),
        (None, {"rule": "plateau"}, "plateau"),
    ],
)
def test_the_flag_outranks_the_implied_rule(themes, flags, rule):
    assert Plan(themes, **flags).chosen_rule == rule


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rule plato", "Did you mean 'plateau'"),
        ("--rule plateau --themes 3", "--rule needs a range"),
        ("--background all", "--background needs --gene-sets"),
        ("--background genome --gene-sets sets.gmt", "'annotated', 'all'"),
    ],
)
def test_unusable_rule_and_background_are_refused(run, flags, message):
    assert message in run("fit", f"--out out {flags}").err


@pytest.mark.parametrize("themes", ["201", "2-99999999999999999999", "2-1e30"])
def test_too_many_themes_name_the_limit(themes):
    with pytest.raises(InputError, match=r"limit (is|of) 200"):
        Plan(themes)


def test_sums_and_controls_reach_the_reader(run):
    out, _ = run("describe", "--sum-by time --control-genes g1,g2")
    assert "in 3 libraries" in out
    assert "from 2 control genes" in out
