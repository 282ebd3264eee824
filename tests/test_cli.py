import errno
import html
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc
from pyro_contagion import cli
from pyro_contagion.analysis import stability
from pyro_contagion.analysis.selection import plateau as selection
from pyro_contagion.commands import pipeline, results
from pyro_contagion.commands.reading import describe_inputs
from pyro_contagion.inference.result import training_fit
from pyro_contagion.output import figures, report
from pyro_contagion.output.files import MANIFEST, RESULTS, STAGE, checksum

# Eight libraries show a change beyond doubt only if it is large beside their noise.
PROFILES = np.array([[64.0, 4.0], [24.0, 8.0], [8.0, 24.0], [4.0, 64.0]])
TABLE = pc.simulate(pc.DiNB(2), 60, 4, replicates=2, mean_total=600, profiles=PROFILES).data.table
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
    return draw_nothing(monkeypatch)


def draw_nothing(monkeypatch):
    """Figures take seconds to draw, and most tests here aren't about them. Gives its arguments."""
    given = {}

    def render(fit, found, *args):
        given.update(found)
        return repr(fit).encode()

    monkeypatch.setattr(report, "render", render)
    monkeypatch.setattr(figures, "fit_figures", lambda fit: None)
    monkeypatch.setattr(figures, "check_figures", lambda fit, found: None)
    monkeypatch.setattr(figures, "overview_files", lambda *args, **options: ({}, None))
    return given


@pytest.fixture
def no_fitting(monkeypatch):
    for owner, name in ((pipeline, "initialize"), (pc, "fit"), (pc, "select_themes")):
        monkeypatch.setattr(owner, name, lambda *args, **options: pytest.fail("Fitting began."))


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


@pytest.mark.parametrize("command", ["fit", "report"])
def test_each_flag_is_in_the_manual(command, run):
    manual = (Path(__file__).parents[1] / "docs/command-line.md").read_text("utf-8")
    shown = re.findall(r"^  (--[\w-]+)", run(f"{command} --help").out, re.MULTILINE)
    assert "--baseline" in shown
    assert [flag for flag in shown if f"`{flag}" not in manual] == []


def test_demo(run):
    ended = run("demo")
    assert ended.status == 0
    assert "simulated" in ended.out.splitlines()[0]
    assert sorted(os.listdir("demo")) == sorted([*RESULTS, MANIFEST])
    fit, verdicts = pc.load("demo/fit.nc"), manifest("demo")["verdicts"]
    assert (fit.method, len(fit.labels), len(fit.profiles)) == ("svi", 1467, 10)
    assert type(fit.model) is pc.DiNB
    assert verdicts["rule"] is None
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
    assert "--emission" in ended.err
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
    model = pc.DiBNB(2, alpha="symmetric")
    data = pc.read_counts("counts.tsv", "samples.tsv").filter(20)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        genes, starts = pc.changes(data)["fdr"] <= 0.05, {"n_starts": 1, "init": "kmeans"}
        trained = pc.fit(model, data, genes=genes, max_iter=5, batch_size=30, **starts)
        fit = pc.fit(model, data, "exact", genes=genes, start=trained, max_iter=5)
        reference = pc.fit(model, data, "cavi", genes=genes, **starts)
    assert np.allclose(table("memberships"), fit.memberships, 1e-9, 0)
    assert pc.compare(training_fit(trained), training_fit(reference)).verdict in ended.out
    assert refits == [("svi", None, 30), ("exact", "svi", None)] * 2
    assert manifest()["marginalization"] == {"z": "sum", "omega": "integrated"}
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
    most = table("labels")["changes"].sum() // 10  # ten changing genes a theme
    assert table("selection").index.tolist() == list(range(2, most + 1))
    chosen = manifest()["verdicts"]["n_themes"]
    assert table("memberships").shape[1] == chosen <= 3  # the rule is good to within one
    page = Path("out/report.html").read_text("utf-8")
    assert f"K = {chosen} is where more themes stop paying" in page
    assert "How the themes split" in page
    assert ("no smaller K was a candidate" in ended.out) == (chosen == 2)
    assert "The reproducible rule was used." in page
    assert "The reproducible rule was used." in ended.out
    assert manifest()["verdicts"]["rule"] == "reproducible"


def test_the_rule_can_be_given(run, brief_report):
    ended = run(f"{QUICK} --themes 1-2 --rule plateau --jobs 1 --max-iter 3")
    assert "The plateau rule was used." in ended.out
    assert manifest()["verdicts"]["rule"] == "plateau"
    assert "agreement" not in table("selection")  # which only the reproducible rule measures


@pytest.mark.parametrize(("flags", "n_genes"), [("", 40), ("--background all", 60)])
def test_the_background_reaches_enrichment(flags, n_genes, run, brief_report, tmp_path):
    sets = ["\t".join([f"set{n}", "na", *TABLE.index[n : n + 11]]) for n in range(30)]
    (tmp_path / "sets.gmt").write_text("\n".join(sets))
    assert run(f"{QUICK} --genes all --gene-sets sets.gmt {flags}").status == 0
    assert set(table("enrichment").groupby("gene_set")["theme_size"].sum()) == {n_genes}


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
    ended, note = run(f"{command} --force"), "is fitted as 2 levels"
    assert ended.status == 0
    assert note in ended.out
    assert note in Path("out/report.html").read_text("utf-8")
    fit, written = pc.load("out/fit.nc"), table("contrast")
    assert fit.model.covariates == ("run",)
    assert "adjusted for run" in manifest()["methods"]
    assert np.allclose(written["fdr"], pc.contrast(fit, "b").genes["fdr"], 1e-9, 0)
    assert written["difference"].abs().idxmax() == "gene_7"
    assert set(written["reference"]) == {"b"}
    assert "a against the control, b." in Path("out/report.html").read_text("utf-8")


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
    members = labels["label"][:30][labels["learned_from"][:30]]
    assert table("enrichment")["overlap"].to_dict() == members.value_counts().to_dict()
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
    assert ended.status == 0
    assert all("already cut to the genes" in line for line in ended.err.splitlines())
    adata, fit = anndata.read_h5ad("out/results.h5ad"), pc.load("out/fit.nc")
    with h5py.File("out/results.h5ad") as file:  # anndata 0.11 has no reader for a null
        kinds = []
        file.visititems(lambda _, item: kinds.append(item.attrs.get("encoding-type")))
    assert "dataframe" in kinds
    assert "null" not in kinds
    backed = anndata.read_h5ad("out/results.h5ad", backed="r")
    np.testing.assert_array_equal(backed.to_memory().X, adata.X)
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
    unreplicated = "fit counts.tsv --out out --method cavi --themes 4 --force"
    assert "Try fewer themes" in run(unreplicated).out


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
        ("--genes chaning", "Did you mean 'changing'?"),
        ("--min-fold 0.5", "not a logarithm"),
        ("--themes 2 --min-fold 1e9", "widen --genes or --min-fold"),
        ("--baseline 9", "baseline must be an epoch"),
        ("--reference a", "two or more conditions"),
        ("--themes 2 --epoch tme", "'time'"),
        ("--themes 2 --min-count 100000", "--min-count"),
        ("--themes 2 --size-factors non", "Did you mean 'none'?"),
        ("--themes 2 --gene-sets absent.gmt", "absent.gmt"),
        ("--themes 2 absent.tsv", "absent.tsv"),
        ("--themes 2 --out counts.tsv", "is a file"),
        ("--themes 2 --out counts.tsv/out", "Can't write"),
        ("--themes 2 --force --samples out/labels.tsv", "would replace the input"),
        ("--themes 2 --force --control-genes out/labels.tsv", "would replace the input"),
        ("--themes 2 --force --offsets out/labels.tsv", "would replace the input"),
        ("--themes 2 --force --gene-names out/labels.tsv", "would replace the input"),
    ],
)
def test_bad_flags_are_refused_before_fitting(flags, message, run, no_fitting):
    ended = run(f"{FIT} {flags}")
    assert ended.status == 2
    assert ended.err.splitlines()[-1].startswith("Error: ")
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
        (results, "save", OSError(errno.ENOSPC, "No space left on device"), 1, False),
        (results, "write_table", OSError(errno.ENOSPC, "No space left on device"), 1, True),
        (report, "render", OSError(errno.ENOSPC, "No space left on device"), 1, True),
        (report, "render", OSError(errno.EFBIG, "File too large"), 1, True),
        (figures, "overview_files", OSError(errno.ENOSPC, "No space left on device"), 1, True),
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


@pytest.mark.parametrize("name", [*RESULTS, "results.h5ad", MANIFEST])
def test_a_file_that_cannot_be_written_stops_the_run(name, run, tmp_path, monkeypatch):
    """A limit on the size of files stands in for a disk that fills part of the way into one."""
    resource, touch = pytest.importorskip("resource"), Path.touch
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def limited(path, **options):
        stem, suffix = os.path.splitext(name)
        if path.name.startswith(f".{stem}.") and path.suffix == suffix:
            resource.setrlimit(resource.RLIMIT_FSIZE, (5, limits[1]))
        touch(path, **options)

    if name not in ("report.html", "overview.pdf", "overview.svg"):
        draw_nothing(monkeypatch)
    monkeypatch.setattr(Path, "touch", limited)
    try:
        ended = run(f"{QUICK} --h5ad")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ended.status == 1
    assert f"Error: File too large: {Path('out', STAGE, name)}" in ended.err
    assert not (tmp_path / "out").exists() or files(tmp_path / "out") == {}


@pytest.mark.parametrize(("owner", "name"), [(report, "render"), (figures, "fit_figures")])
def test_a_failed_step_costs_only_itself(owner, name, run, brief_report, monkeypatch):
    run(QUICK)
    monkeypatch.setattr(owner, name, raising(RuntimeError("no fonts")))
    ended = run(f"{QUICK} --themes 3 --force")
    assert ended.status == 1
    assert "The report was left out. RuntimeError: no fonts" in ended.err
    assert pc.load("out/fit.nc").model.n_themes == table("memberships").shape[1] == 3
    assert not os.path.exists("out/report.html")  # the earlier one would pass for this fit's
    assert manifest()["failed"] == ["report"]


def test_a_table_of_responding_genes_alone_is_warned_of(redo, brief_report):
    assert "looks already cut to the genes that respond" in redo().err


def test_courses_are_written_against_the_baseline(run, brief_report):
    assert run(f"{QUICK} --baseline 1").status == 0
    written, wanted = table("courses"), pc.courses(pc.load("out/fit.nc"), 1).to_frame()
    assert list(written) == [*wanted, "label"]
    assert written["direction"].tolist() == wanted["direction"].tolist()
    assert np.allclose(written.filter(regex="log2|se_"), wanted.filter(regex="log2|se_"), 1e-9, 0)
    assert (written["log2_fold_1"] == 0).all()


def test_themes_of_shared_noise_lend_the_courses_no_precision(run, brief_report):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 2)) @ rng.normal(0, 0.3, (2, 8))
    counts = pd.DataFrame(rng.poisson(5000 * np.exp(noise)), TABLE.index, TABLE.columns)
    counts.to_csv("counts.tsv", sep="\t")
    assert run(f"{QUICK} --baseline 0").status == 0
    assert manifest()["verdicts"]["anything_changes"] is False
    assert "confident" not in set(table("labels")["placement"])
    factors = pc.load("out/fit.nc").data.size_factors.to_numpy().reshape(4, 2).sum(axis=1)
    logs = np.log2(counts.to_numpy().reshape(60, 4, 2).sum(axis=2) / factors)
    assert np.allclose(table("courses").filter(regex="^log2"), logs - logs[:, :1], atol=1e-3)


def test_the_record_has_the_command_the_inputs_and_the_methods(run):
    controls = ",".join(TABLE.index)
    command = f"{QUICK} --control-genes {controls} --min-fold 3"
    ended, record = run(command), manifest()
    assert record["commands"] == [f"pyro-contagion {command}"]
    names = {"counts": "counts.tsv", "--samples": "samples.tsv"}
    assert record["inputs"] == [
        {"flag": flag, "name": name, "sha256": sha256(Path(name).read_bytes()).hexdigest()}
        for flag, name in names.items()
    ]
    n_genes = table("labels")["learned_from"].sum()
    for words in (
        f"pyro-contagion {pc.__version__}",
        "Airoldi, Fienberg and Xing",
        "from 60 control genes",
        f"{n_genes} changing genes with a range of at least 3-fold",
        "coordinate-ascent",
    ):
        assert words in record["methods"]
    assert "hypergeometric" not in record["methods"]
    page = html.unescape(Path("out/report.html").read_text("utf-8"))
    for text in (record["methods"], command, record["inputs"][0]["sha256"]):
        assert text in page
    assert "Size factors were given" not in page
    assert "nats" not in page.split('<section id="themes">')[0] + ended.out.split("Details")[0]


def test_a_folder_of_counts_stands_for_the_files_read(tmp_path):
    for name in ("a/quant.sf", "a/reads.bam", "b/quant.sf"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    found = describe_inputs([("counts", tmp_path), ("--control-genes", Path("A,B" * 200))])
    assert [file["name"] for file in found] == [str(tmp_path / one / "quant.sf") for one in "ab"]


def test_technical_replicates_are_warned_of_once(run, brief_report):
    means = np.random.default_rng(0).lognormal(7, 1, (200, 4)).repeat(2, axis=1)
    pd.DataFrame(np.random.default_rng(1).poisson(means), columns=TABLE.columns).rename(
        "g{}".format
    ).to_csv("counts.tsv", sep="\t")
    design = {"sample": TABLE.columns, "arm": list("aaaabbbb"), "time": [0, 0, 1, 1] * 2}
    pd.DataFrame(design).to_csv("samples.tsv", sep="\t", index=False)
    for command in (f"{QUICK} --epoch arm --epoch time", "report out --out again"):
        ended = run(command)
        assert (ended.out + ended.err).count("look like technical") == 1


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with counts of three themes and, in `out`, a run that made every check."""
    folder = tmp_path_factory.mktemp("finished")
    truth = pc.simulate(pc.DiBNB(3), 120, 5, seed=0, replicates=2, alpha=0.001, mean_total=3000)
    truth.data.table.to_csv(folder / "counts.tsv", sep="\t")
    sheet = pd.DataFrame({"sample": truth.data.table.columns, "time": np.arange(10) // 2})
    sheet.to_csv(folder / "samples.tsv", sep="\t", index=False)
    sets = truth.labels.index.groupby(truth.labels)
    lines = ["\t".join([f"={name}", "na", *genes]) for name, genes in sets.items()]
    (folder / "sets.gmt").write_text("\n".join(lines))
    flags = "--themes 3-4 --genes all --gene-sets sets.gmt --stability --jobs 1 --baseline 0 -q"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        draw_nothing(patch)
        patch.setattr(pc, "stability", partial(pc.stability, n_resamples=1, n_seeds=0))
        with pytest.raises(SystemExit, match="0"):
            cli.main(f"{FIT} {flags}".split())
    return folder


@pytest.fixture
def redo(run, finished, tmp_path):
    """`report` on a copy of that run, which is in `saved`."""
    shutil.copytree(finished / "out", tmp_path / "saved")
    shutil.copy(finished / "sets.gmt", tmp_path)
    return lambda flags="", *words: run(f"report saved --out out {flags}", *words)


def test_report_without_edits_repeats_the_tables_and_keeps_the_verdicts(redo, no_fitting, tmp_path):
    before = files(tmp_path / "saved")
    os.remove("sets.gmt")
    assert redo("-q")[:2] == (0, "")
    after, old, new = files(tmp_path / "out"), manifest("saved"), manifest()
    assert files(tmp_path / "saved") == before
    for name in before.keys() - {"report.html", MANIFEST}:
        assert after[name] == before[name], name
    assert {"selection.tsv", "stability.tsv", "enrichment.tsv"} < before.keys()
    assert (new["verdicts"], new["methods"]) == (old["verdicts"], old["methods"])
    assert new["commands"] == [*old["commands"], "pyro-contagion report saved --out out -q"]
    page = html.unescape(after["report.html"].decode())
    for key in ("comparison", "selection", "stability"):
        assert new["answers"][key] == old["answers"][key]
        assert old["answers"][key]["detail"] in page
        assert f'id="check-{key}"' in page


def test_names_and_marks_stay_text_in_every_output(redo, run):
    names = {"theme_1": "=1+1", "theme_2": "$a^$ <b>/", "theme_3": "早い, late"}
    Path("names.csv").write_text("theme,name\n2,other\ntheme_3,早い, late\n", "utf-8")
    flags = "--h5ad --mark gene_7,nothing --names names.csv --name 1==1+1 --name"
    ended = redo(flags, f"2={names['theme_2']}")
    assert ended.status == 0
    assert "lacks letters of '早い, late'" in ended.err
    assert "aren't among the fitted genes: 'nothing'" in ended.err
    for name in ("labels", "courses"):
        wanted = table(name)["label"].map(names).replace("=1+1", "'=1+1")
        assert table(name)["theme_name"].tolist() == wanted.tolist()
    assert set(table("enrichment").loc["theme_1", "theme_name"]) == {"'=1+1"}
    var = anndata.read_h5ad("out/results.h5ad").var
    assert var["theme_name"].tolist() == var["themes"].map(names).tolist()
    assert {*names.values(), "gene_7"} <= set(
        ElementTree.parse("out/overview.svg").getroot().itertext()
    )
    page = Path("out/report.html").read_text("utf-8")
    assert "<b>" not in page
    assert html.escape(names["theme_2"]) in page
    with pytest.MonkeyPatch.context() as patch:
        draw_nothing(patch)
        assert run("report out --out again --name 1=").status == 0
    assert manifest("again")["names"] == {theme: names[theme] for theme in ("theme_2", "theme_3")}
    assert manifest("again")["mark"] == ["gene_7", "nothing"]


def test_edits_refit_and_drop_the_verdicts_that_they_void(redo, run, brief_report):
    assert redo("--split 1 --name 1=Early --name 3=Late").status == 0
    saved, split, record = pc.load("saved/fit.nc"), pc.load("out/fit.nc"), manifest()
    assert np.allclose(split.memberships, pc.split_theme(saved, "theme_1").memberships)
    names = table("labels")["theme_name"]
    assert set(names[saved.labels == "theme_1"]) == {"Early (1)", "Early (2)"}
    assert set(names[saved.labels == "theme_3"]) == {"Late"}
    assert record["verdicts"]["agrees_with_cavi"] is record["verdicts"]["rule"] is None
    assert record["answers"]["stability"]["answer"] == "Not run"
    assert "Theme 1 of the 3 was split" in record["methods"]
    assert not os.path.exists("out/stability.tsv")
    assert table("enrichment").index.nunique() == 4

    os.remove("sets.gmt")
    halves = ",".join(theme for theme, name in record["names"].items() if "Early" in name)
    ended = run(f"report out --out again --merge {halves}")
    assert "Give --gene-sets again" in ended.err
    assert not os.path.exists("again/enrichment.tsv")
    assert pc.load("again/fit.nc").labels.equals(saved.labels)
    assert manifest("again")["names"]["theme_1"] == "Early (1) + Early (2)"
    assert len(manifest("again")["edits"]) == 2


def test_a_merge_that_the_refit_undoes_is_warned_of_and_passes_on_no_name(run, brief_report):
    """Phases all round a cycle. No one profile serves three that lie a third of it apart."""
    phases = np.add.outer(np.arange(180) / 180, np.arange(6) / 6)
    counts = np.random.default_rng(0).poisson(200 * np.exp(np.cos(2 * np.pi * phases)))
    mixture = pc.DiNB(6, priors={"alpha": 0.001})  # or a gene could change theme at each epoch
    pc.save(pc.fit(mixture, pc.Counts(counts), "exact", init="kmeans"), "cycle.nc")
    ended = run("report cycle.nc --out out --merge 1,3,5 --name 1=Dawn")
    assert ended.status == 0
    assert "No theme takes the name 'Dawn'" in ended.err
    (warning,) = manifest()["verdicts"]["warnings"]
    assert all(f"'theme_{k}'" in warning for k in (1, 3, 5))
    assert manifest()["names"] == {}


def test_report_reads_the_folder_of_an_earlier_release(redo, brief_report):
    """Those recorded only these keys, and their tables of enrichment had fewer columns."""
    record, sets = manifest("saved"), pd.read_csv("saved/enrichment.tsv", sep="\t")
    sets.drop(columns=["group", "genes"]).to_csv("saved/enrichment.tsv", sep="\t", index=False)
    record["files"]["enrichment.tsv"] = checksum(Path("saved/enrichment.tsv"))
    old = {name: record[name] for name in ("failed", "versions", "files")}
    Path("saved", MANIFEST).write_text(json.dumps(old | {"verdicts": {"agrees_with_cavi": False}}))
    assert redo().status == 0
    assert manifest()["verdicts"] == record["verdicts"] | {"agrees_with_cavi": False}
    for key in ("selection", "stability"):
        assert manifest()["answers"][key]["answer"] == record["answers"][key]["answer"]
    assert table("enrichment")["fdr"].tolist() == sets["fdr"].tolist()


def test_report_believes_no_file_that_has_changed(redo, brief_report):
    Path("saved/enrichment.tsv").write_text("mine")
    assert "enrichment.tsv has been changed" in redo().err
    assert not os.path.exists("out/enrichment.tsv")
    shutil.copy(Path(__file__).parent / "output/saved_version_1.nc", "saved/fit.nc")
    assert "no earlier verdict is kept" in redo("--force").err
    assert manifest()["verdicts"]["agrees_with_cavi"] is None
    assert not os.path.exists("out/selection.tsv")
    Path("saved", MANIFEST).write_text("[")
    assert "is damaged" in redo("--force").err


def test_report_keeps_earlier_results(redo, brief_report, monkeypatch, tmp_path):
    (tmp_path / "out").mkdir()
    Path("out/stability.tsv").write_text("mine")
    assert "already holds 'stability.tsv'" in redo().err
    assert redo("--force").status == 0
    before = files(tmp_path / "out")
    monkeypatch.setattr(report, "render", raising(OSError(errno.ENOSPC, "No space left")))
    assert redo("--force --name 1=New").status == 1
    assert files(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out saved --force", "would replace the input"),
        ("--merge 1", "two or more"),
        ("--merge 1,9", "no theme 'theme_9'"),
        ("--merge 1,2 --split 2", "more than once"),
        ("--split early", "by number"),
        ("--name Early", "as in 3=Early"),
        ("--name 4=Late", "no theme 'theme_4'"),
        ("--name 1=a\x07", "printable"),
        ("--names absent.tsv", "absent.tsv"),
        ("--mark absent.txt", "absent.txt"),
        ("--baseline never", "baseline must be"),
        ("--background all", "needs --gene-sets"),
    ],
)
def test_bad_flags_of_report_are_refused(flags, message, redo):
    ended = redo(flags)
    assert (ended.status, os.path.exists("out")) == (2, False)
    assert message in ended.err


def test_report_needs_a_saved_fit(run):
    assert "no saved fit at fit.nc" in run("report . --out out").err
