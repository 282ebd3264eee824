import errno
import inspect
import json
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion import cli
from pyro_contagion.analysis import selection, stability
from pyro_contagion.commands import pipeline
from pyro_contagion.output import overview
from pyro_contagion.output.folder import MANIFEST, RESULTS, STAGE

TABLE = pc.simulate(pc.DiNB(2), 60, 4, seed=0, replicates=2, mean_total=600).data.table
FIT = "fit counts.tsv --samples samples.tsv --out out --n-starts 1"
QUICK = f"{FIT} --themes 2 --method cavi"


class Ended(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in a folder with a small table and its sample sheet."""
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("counts.tsv", sep="\t")
    sheet = pd.DataFrame({"sample": TABLE.columns, "time": np.repeat([0, 1, 2, 3], 2)})
    sheet.assign(strain=["a", "b"] * 4).to_csv("samples.tsv", sep="\t", index=False)

    def run(command, *paths):
        with pytest.raises(SystemExit) as stop:
            cli.main([*command.split(), *map(str, paths)])
        return Ended(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def brief_report(monkeypatch):
    """Figures take seconds to draw, and most tests here aren't about them. Gives its arguments."""
    given = {}

    def report(fit, path, **found):
        given.update(found)
        path.write_text(repr(fit))

    monkeypatch.setattr(pc, "report", report)
    monkeypatch.setattr(overview, "write_overview", lambda *args: None)
    return given


@pytest.fixture
def no_fitting(monkeypatch):
    for name in ("fit", "select_themes"):
        monkeypatch.setattr(pc, name, lambda *args, **options: pytest.fail("Fitting began."))


def table(name):
    return pd.read_csv(f"out/{name}.tsv", sep="\t", index_col=0)


def manifest(folder="out"):
    with open(f"{folder}/{MANIFEST}") as stream:
        return json.load(stream)


def files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def raising(error):
    def fail(*args, **options):
        raise error

    return fail


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_contagion", "fit", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in ended.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "pandas", "numba", "numpy", "rich"}
    assert "--themes" in ended.stdout


def test_version(run):
    assert run("--version")[:2] == (0, f"pyro-contagion {pc.__version__}\n")


@pytest.mark.parametrize("command", ["fit", "describe"])
def test_each_keyword_of_read_counts_has_a_flag(command, run):
    text = run(f"{command} --help").out
    for name in list(inspect.signature(pc.read_counts).parameters)[1:]:
        assert f"--{name.replace('_', '-')} " in text


def test_demo(run):
    ended = run("demo")
    assert ended.status == 0
    assert "simulated" in ended.out.splitlines()[0]
    assert sorted(os.listdir("demo")) == sorted([*RESULTS, MANIFEST])
    fit, verdicts = pc.load("demo/fit.nc"), manifest("demo")["verdicts"]
    assert (fit.method, len(fit.labels), len(fit.profiles)) == ("svi", 1467, 10)
    assert type(fit.model) is pc.DiNB
    assert verdicts["converged"]
    assert verdicts["agrees_with_cavi"]
    assert verdicts["predictive_check_passed"]
    assert run("demo").status == 2


@pytest.fixture
def fit_yeast(run, shared):
    counts, sheet = shared / "data/fission_counts.tsv.gz", shared / "data/fission_wt_samples.tsv"
    return lambda flags, *paths: run(f"fit --themes 10 {flags}", *paths, counts, "--samples", sheet)


def test_yeast(fit_yeast, shared):
    flags = "--out out --emission nb --method svi --gene-sets"
    ended = fit_yeast(flags, shared / "data/pombe_goslim_bp.gmt")
    assert ended.status == 0
    assert "Warning" not in ended.err
    assert "--method exact" in ended.out
    memberships, dropped = table("memberships"), table("dropped_genes")
    assert memberships.shape == (6069, 10)
    assert len(memberships.index.union(dropped.index)) == len(memberships) + len(dropped) == 7039
    assert memberships.max(axis=1).mean() > 0.7
    assert pc.load("out/fit.nc").elbo / 6069 >= -98.65
    assert manifest()["verdicts"]["agrees_with_cavi"]
    assert len(table("enrichment"))


def test_yeast_collapses_under_poisson(fit_yeast, brief_report):
    ended = fit_yeast("--out out --emission poisson --method svi --no-compare --quiet")
    assert ended[:2] == (0, "")
    assert ended.err.count("Warning: Memberships collapsed") == 1
    assert "--emission nb" in ended.err
    assert manifest()["verdicts"]["predictive_check_passed"] is False


@pytest.mark.parametrize(
    ("terminal", "flags", "shown"), [(True, "", True), (True, "--quiet", False), (False, "", False)]
)
def test_progress_bars_need_a_terminal(terminal, flags, shown, run, brief_report, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert ("\r" in run(f"{QUICK} {flags}").err) == shown


def test_gene_effects_reach_the_table_of_labels(run, brief_report):
    assert run(f"{FIT} --themes 2 --dispersion gene --amplitude gene --method cavi").status == 0
    fit = pc.load("out/fit.nc")
    assert np.allclose(table("labels")["gene_amplitude"], fit.gene_amplitude)
    assert np.allclose(table("labels")["gene_dispersion"], fit.gene_dispersion)


def test_flags_reach_the_library_and_tables_match_the_fit(run, brief_report):
    flags = "--themes 2 --flavor conditional --dispersion epoch --seed 3 --max-iter 2 --method svi"
    more = "--batch-size 30 --epoch strain --epoch time --min-count 150 --size-factors none"
    ended = run(f"{FIT} {flags} {more}")
    data = pc.read_counts("counts.tsv", "samples.tsv", ["strain", "time"], size_factors=None)
    model = pc.DiNB(2, "conditional", dispersion="epoch")
    with pytest.warns(pc.FitWarning, match="did not converge"):
        fit = pc.fit(model, data.filter(150), seed=3, n_starts=1, max_iter=2, batch_size=30)
    assert ended.status == 0
    assert pc.load("out/fit.nc").memberships.equals(fit.memberships)
    assert np.allclose(table("memberships"), fit.memberships, 1e-9, 0)
    assert np.allclose(table("profiles"), fit.profiles, 1e-9, 0)
    assert table("labels")["label"].to_dict() == fit.labels.to_dict()
    assert table("dropped_genes")["reason"].to_dict() == fit.data.dropped.to_dict()
    assert all(note in ended.out for note in data.notes)
    assert f"Warning: {fit.warnings[0]}" in ended.err.splitlines()
    reference = brief_report["comparison"].reference  # the same start, but not cut short
    assert (reference.method, reference.seed, reference.settings) == ("cavi", 3, {"n_starts": 1})


def test_by_default_svi_trains_dibnb_and_exact_inference_finishes_it(run, monkeypatch):
    refits, fit_model = [], stability.fit_model

    def recorded(model, data, method, seed, start, **options):
        refits.append((method, start and start.method, options.get("batch_size")))
        return fit_model(model, data, method, seed, start=start, **options)

    monkeypatch.setattr(stability, "fit_model", recorded)
    monkeypatch.setattr(pc, "stability", partial(pc.stability, n_resamples=1, n_seeds=1))
    ended = run(f"{FIT} --themes 2 --batch-size 30 --max-iter 5 --stability --jobs 1")
    assert ended.status == 0
    model, data = pc.DiBNB(2), pc.read_counts("counts.tsv", "samples.tsv").filter(20)
    with warnings.catch_warnings(action="ignore", category=pc.FitWarning):
        trained = pc.fit(model, data, n_starts=1, max_iter=5, batch_size=30)
        fit = pc.fit(model, data, "exact", start=trained, max_iter=5)
        reference = pc.fit(model, data, "cavi", n_starts=1)
    assert np.allclose(table("memberships"), fit.memberships, 1e-9, 0)
    assert pc.compare(trained, reference).verdict in ended.out
    assert refits == [("svi", None, 30), ("exact", "svi", None)] * 2
    assert "SVI, then exact EM" in Path("out/report.html").read_text("utf-8")


def test_a_range_of_themes_resumes(run, brief_report, monkeypatch):
    done, work = [], selection.fit_and_score

    def interrupted_once(*args):
        if len(done) == 7 and not stops:
            stops.append(True)
            raise KeyboardInterrupt
        done.append(args[-1])
        return work(*args)

    stops = []
    monkeypatch.setattr(selection, "fit_and_score", interrupted_once)
    command = f"{QUICK} --emission nb --themes 1-2 --jobs 1 --max-iter 8"
    ended = run(command)
    assert (ended.status, os.listdir("out")) == (130, ["checkpoints"])
    assert "resumes" in ended.err
    ended = run(f"{command} --stability")
    assert ended.status == 0
    assert len(done) == len(set(done)) == 20  # 2 candidates x 5 folds x 2 starts
    assert brief_report["selection"].reason in ended.out
    assert brief_report["stability"].verdict in ended.out
    assert table("selection").index.tolist() == [1, 2]
    assert table("memberships").shape[1] == len(table("stability")) == 2

    assert run(f"{command} --seed 1 --force").status == 0  # another sweep reuses nothing
    assert len(done) == 40
    assert not os.path.exists("out/stability.tsv")


def test_without_themes_the_number_is_chosen_and_explained(run):
    ended = run(f"{FIT} --method cavi --jobs 1")
    assert ended.status == 0
    assert table("selection").index.tolist() == [2, 3, 4, 5, 6]  # ten genes a theme
    assert table("memberships").shape[1] == manifest()["verdicts"]["n_themes"] == 2
    page = Path("out/report.html").read_text("utf-8")
    assert "K = 2 is where more themes stop paying" in page
    assert "How the themes split" in page
    assert "no smaller K was a candidate" in ended.out


def test_two_conditions_get_a_contrast(run, tmp_path):
    counts = TABLE.copy()
    counts.loc["gene_7", ["t3_r1", "t3_r2"]] *= 100
    counts.to_csv("counts.tsv", sep="\t")
    design = {"arm": list("aaaabbbb"), "time": [0, 0, 1, 1] * 2, "run": list("xy") * 4}
    pd.DataFrame({"sample": TABLE.columns} | design).to_csv("samples.tsv", sep="\t", index=False)
    command = f"{QUICK} --epoch arm --epoch time --covariate run --reference b"
    (tmp_path / "out").mkdir()
    (tmp_path / "out/contrast.tsv").write_text("mine")
    assert "already holds 'contrast.tsv'" in run(command).err
    assert "'a', 'b'" in run(f"{command}b --force").err
    assert run(f"{command} --force").status == 0
    fit, written = pc.load("out/fit.nc"), table("contrast")
    assert fit.model.covariates == ("run",)
    assert np.allclose(written["fdr"], pc.contrast(fit, "b").genes["fdr"], 1e-9, 0)
    assert written["difference"].abs().idxmax() == "gene_7"
    assert set(written["reference"]) == {"b"}
    assert "a against the reference, b." in Path("out/report.html").read_text("utf-8")


def test_nuts_reports_its_chains_and_intervals(run, monkeypatch):
    monkeypatch.setattr(pc, "fit", partial(pc.fit, n_chains=2, n_warmup=10))
    ended = run(f"{FIT} --themes 2 --method nuts --n-draws 10")
    assert ended.status == 0
    assert "left out" not in ended.err
    assert pc.load("out/fit.nc").draws["mu"].shape == (2, 10, 4, 2)
    assert manifest()["verdicts"]["converged"] is False
    page = Path("out/report.html").read_text("utf-8")
    assert "The chains of NUTS have not mixed" in page
    assert "with credible intervals" in page


def test_gene_sets_of_other_genes_are_refused_before_fitting(run, no_fitting, tmp_path):
    (tmp_path / "sets.gmt").write_text("cycle\tna\tCDK1\tCCNB1\n")
    ended = run(f"{QUICK} --gene-sets sets.gmt")
    assert ended.status == 2
    assert "No ids match" in ended.err


def test_symbols_match_the_sets_and_reach_every_result(run, tmp_path):
    names = pd.Series([f"Sym{n}" for n in range(60)], TABLE.index, name="gene_name")
    pd.concat([names, TABLE], axis=1).to_csv("counts.tsv", sep="\t")
    (tmp_path / "sets.gmt").write_text("\t".join(["half", "na", *names[:30].str.upper()]))
    ended = run(f"{QUICK} --gene-sets sets.gmt")
    assert ended.status == 0
    assert "Matched 30 genes by name, ignoring letter case" in ended.out
    labels = table("labels")
    assert labels["gene_name"].tolist() == names[labels.index].tolist()
    assert table("enrichment")["overlap"].to_dict() == labels["label"][:30].value_counts().to_dict()
    figure = (tmp_path / "out/overview.svg").read_text()
    assert ">Sym" in figure
    assert ">gene_" not in figure
    assert b"/FontFile2" in (tmp_path / "out/overview.pdf").read_bytes()  # TrueType, embedded


def test_h5ad_holds_the_counts_the_sheet_and_the_results(run, brief_report, tmp_path):
    counts = changed(0, ALL, 0)
    counts.iloc[1], counts.iloc[2, 3] = 1, None
    counts.to_csv("counts.tsv", sep="\t")
    sheet = pd.read_csv("samples.tsv", sep="\t")
    odd = {"ng/ul": np.arange(8) / 2, "remark": ["low", *[None] * 7], "size_factor": 7}
    sheet.assign(**odd)[::-1].to_csv("samples.tsv", sep="\t", index=False)
    (tmp_path / "sets.gmt").write_text("\t".join(["half", "na", *TABLE.index[:30]]))
    ended = run(f"{QUICK} --h5ad --min-count 1 --gene-sets sets.gmt")
    assert (ended.status, ended.err) == (0, "")
    adata, fit = anndata.read_h5ad("out/results.h5ad"), pc.load("out/fit.nc")
    adata = adata[TABLE.columns]
    np.testing.assert_array_equal(adata.X, counts[1:].to_numpy(float).T)
    assert adata.obs["strain"].tolist() == sheet["strain"].tolist()
    assert adata.obs["ng_ul"].tolist() == odd["ng/ul"].tolist()
    assert adata.obs["remark"].count() == 1
    np.testing.assert_array_equal(adata.obs["size_factor"], fit.data.size_factors[TABLE.columns])
    assert adata.var["themes"].to_dict() == fit.labels.to_dict()
    np.testing.assert_array_equal(adata.varm["themes"], fit.memberships)
    results = adata.uns["themes"]
    np.testing.assert_array_equal(results["profiles"], fit.profiles)
    assert results["dropped_genes"].index.tolist() == ["gene_1"]
    assert np.allclose(results["enrichment"]["fdr"], table("enrichment")["fdr"], 1e-9, 0)
    assert run(f"{QUICK} --force").status == 0
    assert not os.path.exists("out/results.h5ad")


def test_h5ad_without_anndata_is_refused_before_fitting(run, no_fitting, monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", None)
    ended = run(f"{QUICK} --h5ad")
    assert ended.status == 2
    assert "needs the package anndata" in ended.err


def test_the_summary_cautions_against_too_many_themes(run, brief_report):
    assert "Try fewer themes" not in run(QUICK).out
    TABLE.iloc[[0, 1] * 30].set_axis(TABLE.index).to_csv("counts.tsv", sep="\t")
    assert "Try fewer themes" in run(f"{QUICK} --themes 4 --force").out


def test_size_factors_from_a_file(run, brief_report, tmp_path):
    factors = pd.Series(np.linspace(1, 2, 8), TABLE.columns, name="factor")
    factors[::-1].to_csv("factors.csv")
    assert run(f"{QUICK} --size-factors factors.csv").status == 0
    assert np.allclose(pc.load("out/fit.nc").data.size_factors, factors)
    (tmp_path / "factors.csv").write_text("t0_r1\t1\nt0_r2\tlarge\n")
    assert "Line 2" in run("describe counts.tsv --size-factors factors.csv").err


def test_describe(run):
    ended = run("describe counts.tsv --samples samples.tsv")
    assert ended.status == 0
    assert "60 genes in 8 libraries at 4 epochs" in ended.out
    assert "variance" in ended.out
    assert "negative binomial" in ended.out
    TABLE.assign(t0_r1=0).to_csv("counts.tsv", sep="\t")
    ended = run("describe counts.tsv --size-factors none")
    assert ended.status == 0
    assert "nan" not in ended.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--themes 0", "--themes must be"),
        ("--themes 5-2", "rising range"),
        ("--themes many", "--themes must be"),
        ("--themes 2-999", "the limit is"),
        ("--themes 61", "more themes"),
        ("--themes 2-61", "more themes"),
        ("--themes 2 --flavor normalised", "Did you mean 'normalized'?"),
        ("--themes 2 --emission poisson --dispersion gene", "--dispersion needs"),
        ("--themes 2 --emission bnb --dispersion gene", "--dispersion needs"),
        ("--themes 2 --flavor basic --amplitude gene", "--amplitude needs"),
        ("--themes 2 --method cavi --batch-size 9", "--batch-size needs"),
        ("--themes 2 --max-iter 0", "--max-iter must"),
        ("--themes 2 --seed -1", "--seed must"),
        ("--themes 2-3 --jobs 0", "--jobs must"),
        ("--themes 2-3 --scheduler nowhere", "Dask address"),
        ("--n-draws 50", "--n-draws needs"),
        ("--covariate strian", "Did you mean 'strain'?"),
        ("--covariate time", "confounded with the epochs"),
        ("--reference a", "two or more conditions"),
        ("--themes 2 --epoch tme", "'time'"),
        ("--themes 2 --min-count 100000", "--min-count"),
        ("--themes 2 --size-factors non", "Did you mean 'none'?"),
        ("--themes 2 --gene-sets absent.gmt", "absent.gmt"),
        ("--themes 2 absent.tsv", "absent.tsv"),
        ("--themes 2 --out counts.tsv", "is a file"),
        ("--themes 2 --out counts.tsv/out", "Can't write"),
        ("--themes 2 --force --samples out/labels.tsv", "would replace the input"),
        ("--themes 2 --force --offsets out/labels.tsv", "would replace the input"),
        ("--themes 2 --force --gene-names out/labels.tsv", "would replace the input"),
    ],
)
def test_bad_flags_are_refused_before_fitting(flags, message, run, no_fitting):
    ended = run(f"{FIT} {flags}")
    assert ended.status == 2
    assert ended.err.startswith("Error: ")
    assert message in ended.err
    assert sorted(os.listdir()) == ["counts.tsv", "samples.tsv"]


def changed(rows, columns, value):
    counts = TABLE.astype(object)
    counts.iloc[rows, columns] = value
    return counts


ALL = slice(None)


@pytest.mark.parametrize(
    ("counts", "flags", "message"),
    [
        (changed(4, 1, -3), "", "gene_5"),
        (changed(4, 1, "inf"), "", "gene_5"),
        (changed(ALL, 3, 0), "", "t1_r2"),
        (TABLE.rename(columns={"t2_r1": "t2_rl"}), "", "t2_r1"),
        (TABLE[:1], "", "more themes"),
        (TABLE, "--epoch constant", "one epoch"),
    ],
)
def test_bad_counts_are_named(counts, flags, message, run):
    counts.to_csv("counts.tsv", sep="\t")
    pd.read_csv("samples.tsv", sep="\t").assign(constant=1).to_csv("samples.tsv", index=False)
    ended = run(f"{QUICK} {flags}")
    assert ended.status == 2
    assert message in ended.err


EDGES = {
    "one theme": (TABLE, "--themes 1"),
    "one gene": (TABLE[:1], "--themes 1"),
    "a theme a gene": (TABLE[:3], "--themes 3"),
    "identical genes": (TABLE.iloc[[0] * 60].set_axis(TABLE.index), "--themes 2"),
    "constant counts": (TABLE * 0 + 50, "--themes 2"),
    "counts to 1e12": (TABLE * (10**12 // TABLE.to_numpy().max()), "--themes 2"),
    "a gene with no counts": (changed(0, ALL, 0), "--themes 2 --min-count 0"),
    "a gene with only gaps": (changed(0, ALL, None), "--themes 2 --min-count 0"),
    "a missing epoch": (changed(0, slice(2), None), "--themes 2"),
    "an empty library": (changed(ALL, 3, 0), "--themes 2 --size-factors none"),
}


@pytest.mark.parametrize("method", ["--method svi", "--method cavi", "--method exact", ""])
@pytest.mark.parametrize("edge", EDGES)
def test_edge_cases_account_for_every_gene(edge, method, run, brief_report):
    counts, flags = EDGES[edge]
    counts.to_csv("counts.tsv", sep="\t")
    ended = run(f"{FIT} {flags} {method} --max-iter 10")
    assert ended.status == 0, ended.err
    memberships = table("memberships")
    assert sorted([*memberships.index, *table("dropped_genes").index]) == sorted(counts.index)
    assert np.allclose(memberships.to_numpy().sum(axis=1), 1)
    assert np.isfinite(table("profiles")).all(axis=None)
    assert "nan" not in ended.out.lower().split()
    assert "left out" not in ended.err


def test_formulas_stay_text(run, brief_report):
    TABLE.rename({"gene_1": "=1+1"}).to_csv("counts.tsv", sep="\t")
    run(QUICK)
    assert table("labels").index[0] == table("memberships").index[0] == "'=1+1"
    assert pc.load("out/fit.nc").labels.index[0] == "=1+1"


@pytest.mark.parametrize(
    ("owner", "name", "error", "status", "kept"),
    [
        (pc, "fit", KeyboardInterrupt(), 130, False),
        (pc, "check_predictive", KeyboardInterrupt(), 130, True),
        (pipeline, "save", OSError(errno.ENOSPC, "No space left on device"), 1, False),
        (pipeline, "write_table", OSError(errno.ENOSPC, "No space left on device"), 1, True),
        (pc, "report", OSError(errno.ENOSPC, "No space left on device"), 1, True),
        (pc, "report", OSError(errno.EFBIG, "File too large"), 1, True),
        (overview, "write_overview", OSError(errno.ENOSPC, "No space left on device"), 1, True),
        (pc, "check_predictive", OSError(errno.EDQUOT, "Disk quota exceeded"), 1, True),
    ],
)
def test_earlier_results_survive(
    owner, name, error, status, kept, run, brief_report, tmp_path, monkeypatch
):
    run(QUICK)
    before = files(tmp_path / "out")
    monkeypatch.setattr(owner, name, raising(error))
    assert "--force" in run(QUICK).err
    ended = run(f"{QUICK} --themes 3 --force")
    assert ended.status == status
    assert files(tmp_path / "out") == before
    assert (STAGE in ended.err) == (tmp_path / "out" / STAGE).exists() == kept
    if kept:
        assert pc.load(f"out/{STAGE}/fit.nc").model.n_themes == 3


def test_a_failed_step_costs_only_itself(run, brief_report, monkeypatch):
    run(QUICK)
    monkeypatch.setattr(pc, "report", raising(RuntimeError("no fonts")))
    ended = run(f"{QUICK} --themes 3 --force")
    assert ended.status == 1
    assert "The report was left out. RuntimeError: no fonts" in ended.err
    assert pc.load("out/fit.nc").model.n_themes == table("memberships").shape[1] == 3
    assert not os.path.exists("out/report.html")  # the earlier one would pass for this fit's
    assert manifest()["failed"] == ["report"]
