"""The `pyro-contagion` command: its flags and their help. `commands` does the work.

This module imports nothing heavy, so that `--help` and a mistyped flag answer at once.
"""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from . import __version__
from .commands.console import Console, guarded

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich would double the time that --help takes
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _option(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text)


Files = Annotated[
    list[Path],
    Argument(
        metavar="COUNTS",
        help="A table of genes by libraries, a workbook, an R file, a 10x folder or an .h5ad "
        "file; several files to join by gene; or a folder of results from salmon, kallisto, RSEM "
        "or STAR.",
    ),
]
Samples = Annotated[
    Path | None,
    _option(
        "--samples",
        "FILE",
        "A sample sheet, with a row for each library to use. Without one, each library is an "
        "epoch, in column order.",
    ),
]
Epoch = Annotated[
    list[str] | None,
    _option(
        "--epoch",
        "COLUMN",
        "The sheet's column that gives each library's epoch; 'time' by default. Repeat the flag "
        "to combine columns. DAY+TIME adds a column of times of day to one of days or dates.",
    ),
]
EpochOrder = Annotated[
    list[str] | None,
    _option(
        "--epoch-order",
        "A,B,...",
        "The epochs' labels from first to last, where they don't show their order.",
    ),
]
Drop = Annotated[list[str] | None, _option("--drop", "A,B,...", "Libraries to leave out.")]
SkipAbsent = Annotated[
    bool, Option("--skip-absent", help="Skip the sheet's libraries that the counts lack.")
]
MinCount = Annotated[
    int, _option("--min-count", "N", "Keep genes with at least this count in some library.")
]
SizeFactors = Annotated[
    str,
    _option(
        "--size-factors",
        "HOW",
        "median-ratio, spike-ins (from rows such as ERCC-00002), none, or a file with a library "
        "and its factor on each line.",
    ),
]
ControlGenes = Annotated[
    str | None,
    _option(
        "--control-genes",
        "FILE|A,B,...",
        "Estimate the size factors from these genes, which are known not to change.",
    ),
]
SumBy = Annotated[
    str | None,
    _option(
        "--sum-by",
        "COLUMN",
        "Add up the libraries of an epoch that share a value in this column of the sheet, such as "
        "the lanes of one sample. By default the runs of an SRA experiment are added up; 'none' "
        "keeps them apart.",
    ),
]
SumDuplicates = Annotated[bool, Option("--sum-duplicates", help="Add up rows that share an id.")]
AssumeCounts = Annotated[
    bool, Option("--assume-counts", help="Round values that look like TPM, FPKM or logarithms.")
]
Strand = Annotated[
    str | None, _option("--strand", "NAME", "STAR's column: unstranded, forward or reverse.")
]
Transposed = Annotated[
    bool | None,
    Option(
        "--transposed/--no-transposed",
        help="Whether rows are libraries. By default the sample sheet decides.",
        show_default=False,
    ),
]
Worksheet = Annotated[
    str | None,
    _option(
        "--worksheet", "NAME", "The worksheet, or the object of an .RData file, with the counts."
    ),
]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: '.' or ','.")]
Encoding = Annotated[
    str | None, _option("--encoding", "NAME", "The files' code page, such as cp1250.")
]
Offsets = Annotated[
    Path | None,
    _option(
        "--offsets", "FILE", "Factors on the mean, genes by libraries, such as tximport's lengths."
    ),
]
GeneNames = Annotated[
    Path | None, _option("--gene-names", "FILE", "A table of gene ids and their symbols.")
]
Layer = Annotated[
    str | None, _option("--layer", "NAME", "The counts of an .h5ad file: a layer, X or raw.")
]
Reference = Annotated[
    str | None,
    _option(
        "--reference",
        "CONDITION",
        "The control, with which the other conditions are compared; the first by default.",
    ),
]
GeneSets = Annotated[
    Path | None,
    _option(
        "--gene-sets",
        "FILE",
        "Test each theme for these gene sets: a GMT file, a GAF file, or a table of terms and "
        "genes.",
    ),
]
Background = Annotated[
    str | None,
    _option(
        "--background",
        "NAME",
        "With --gene-sets, the fitted genes that a theme is compared with: annotated (those "
        "in some set, and the default) or all.",
    ),
]
H5ad = Annotated[
    bool, Option("--h5ad", help="Also write the counts, sheet and results as AnnData.")
]
Baseline = Annotated[
    str | None,
    _option(
        "--baseline",
        "EPOCH|CONDITION",
        "What the folds of courses.tsv are against: an epoch, or a control condition time by time. "
        "By default, each gene's mean.",
    ),
]
Out = Annotated[Path, _option("--out", "DIR", "The folder for the results.")]
Force = Annotated[bool, Option("--force", help="Replace earlier results in --out.")]
Seed = Annotated[int, _option("--seed", "N", "The same seed gives the same results.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pyro-contagion {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Find temporal themes in a table of gene counts. Start with the demo."""


@app.command()
def demo(
    context: typer.Context,
    out: Out = Path("demo"),
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Fit simulated counts by SVI, and check the fit against CAVI."""
    with guarded():
        from .commands.fit import run_demo

        run_demo(out, seed, force, Console(quiet), context.obj)


@app.command()
def fit(
    context: typer.Context,
    counts: Files,
    *,
    themes: Annotated[
        str | None,
        _option(
            "--themes",
            "K|LOW-HIGH",
            "The number of themes, or a range from which to choose it on held-out genes. By "
            "default it is chosen from 2-20.",
        ),
    ] = None,
    rule: Annotated[
        str | None,
        _option(
            "--rule",
            "NAME",
            "How to choose the number of themes: reproducible or plateau. By default it is "
            "reproducible, but plateau if you type a range of --themes for the paper's emissions, "
            "nb and poisson.",
        ),
    ] = None,
    out: Out,
    samples: Samples = None,
    epoch: Epoch = None,
    epoch_order: EpochOrder = None,
    drop: Drop = None,
    skip_absent: SkipAbsent = False,
    sum_by: SumBy = None,
    min_count: MinCount = 20,
    genes: Annotated[
        str | None,
        _option(
            "--genes",
            "changing|all|FILE",
            "The genes to learn the themes from: those that change beyond their replicate noise, "
            "all, or a file with an id or name on each line. Every gene gets a membership. By "
            "default changing, but all without replicates or with the paper's emissions.",
        ),
    ] = None,
    min_fold: Annotated[
        float | None,
        _option(
            "--min-fold",
            "X",
            "Of those, take only genes whose highest level is at least X times their lowest.",
        ),
    ] = None,
    emission: Annotated[
        str | None,
        _option(
            "--emission",
            "NAME",
            "bnb (the DiBNB model, and the default), or the paper's nb (DiNB) or poisson (DiP).",
        ),
    ] = None,
    flavor: Annotated[
        str, _option("--flavor", "NAME", "basic, normalized, conditional or smoothed.")
    ] = "normalized",
    dispersion: Annotated[
        str | None,
        _option(
            "--dispersion",
            "NAME",
            "What has a dispersion of its own: theme, epoch or gene. Implies --emission nb.",
        ),
    ] = None,
    amplitude: Annotated[
        str | None,
        _option(
            "--amplitude",
            "NAME",
            "What has an amplitude of its own: theme, or gene for themes that are shapes alone. "
            "Implies --emission nb.",
        ),
    ] = None,
    covariate: Annotated[
        list[str] | None,
        _option(
            "--covariate",
            "COLUMN",
            "A column of the sheet to adjust each gene for, such as a batch or a donor. Repeat "
            "the flag for more.",
        ),
    ] = None,
    reference: Reference = None,
    baseline: Baseline = None,
    method: Annotated[
        str | None,
        _option(
            "--method",
            "NAME",
            "svi, cavi (the fastest), exact or nuts (the slowest, with intervals), alone. By "
            "default SVI trains the model and exact inference finishes it.",
        ),
    ] = None,
    seed: Seed = 0,
    n_starts: Annotated[
        int | None, _option("--n-starts", "N", "Starts, of which the best is finished.")
    ] = None,
    max_iter: Annotated[int | None, _option("--max-iter", "N", "The most iterations.")] = None,
    batch_size: Annotated[
        int | None, _option("--batch-size", "N", "The genes in a minibatch of SVI.")
    ] = None,
    n_draws: Annotated[
        int | None, _option("--n-draws", "N", "With nuts, the draws of each chain.")
    ] = None,
    no_compare: Annotated[
        bool, Option("--no-compare", help="Don't check an SVI fit against CAVI.")
    ] = False,
    gene_sets: GeneSets = None,
    background: Background = None,
    stability: Annotated[
        bool, Option("--stability", help="Refit on resampled genes to see which themes return.")
    ] = False,
    h5ad: H5ad = False,
    jobs: Annotated[
        int | None,
        _option(
            "--jobs",
            "N",
            "Processes for choosing K and for --stability. By default one a core, up to 8.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "Run those on a Dask cluster instead.")
    ] = None,
    size_factors: SizeFactors = "median-ratio",
    control_genes: ControlGenes = None,
    sum_duplicates: SumDuplicates = False,
    assume_counts: AssumeCounts = False,
    strand: Strand = None,
    transposed: Transposed = None,
    worksheet: Worksheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    offsets: Offsets = None,
    gene_names: GeneNames = None,
    layer: Layer = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Fit themes, check them, and write tables and a report.

    \b
    pyro-contagion fit counts.tsv --samples samples.tsv --out results
    """
    flags = dict(locals())
    with guarded():
        from .commands.fit import run_fit
        from .commands.flags import Plan, Source, from_flags

        run_fit(
            from_flags(Source, flags),
            from_flags(Plan, flags),
            out,
            force,
            Console(quiet),
            context.obj,
        )


@app.command()
def report(
    context: typer.Context,
    results: Annotated[
        Path, Argument(metavar="RESULTS", help="A folder that fit or report wrote, or a fit.nc.")
    ],
    *,
    out: Out,
    name: Annotated[
        list[str] | None,
        _option("--name", "N=TEXT", "A name for theme N. Repeat the flag for more."),
    ] = None,
    names: Annotated[
        Path | None, _option("--names", "FILE", "A theme's number and its name on each line.")
    ] = None,
    merge: Annotated[
        list[str] | None,
        _option("--merge", "N,M,...", "Themes to pool into one. Repeat the flag for more groups."),
    ] = None,
    split: Annotated[
        list[str] | None, _option("--split", "N", "A theme to part in two. Repeat it for more.")
    ] = None,
    mark: Annotated[
        list[str] | None,
        _option("--mark", "FILE|A,B,...", "Genes to name on the heat map, by id or by name."),
    ] = None,
    gene_sets: GeneSets = None,
    background: Background = None,
    baseline: Baseline = None,
    reference: Reference = None,
    h5ad: H5ad = False,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Redo the tables, figure and report of a saved run, with your own edits.

    Themes go by their numbers in RESULTS. Its names, marks, baseline, control and gene sets stay
    unless you give others.

    \b
    pyro-contagion report results --merge 3,4 --name "1=Early response" --out paper
    """
    flags = dict(locals())
    with guarded():
        from .commands.fit import run_report
        from .commands.flags import Revision, from_flags

        run_report(from_flags(Revision, flags), out, force, Console(quiet), context.obj)


@app.command()
def describe(
    counts: Files,
    samples: Samples = None,
    epoch: Epoch = None,
    epoch_order: EpochOrder = None,
    drop: Drop = None,
    skip_absent: SkipAbsent = False,
    sum_by: SumBy = None,
    min_count: MinCount = 20,
    size_factors: SizeFactors = "median-ratio",
    control_genes: ControlGenes = None,
    sum_duplicates: SumDuplicates = False,
    assume_counts: AssumeCounts = False,
    strand: Strand = None,
    transposed: Transposed = None,
    worksheet: Worksheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    offsets: Offsets = None,
    gene_names: GeneNames = None,
    layer: Layer = None,
) -> None:
    """Look at the libraries and the moments, and advise on the model."""
    flags = dict(locals())
    with guarded():
        from .commands.describe import run_describe
        from .commands.flags import Source, from_flags

        run_describe(from_flags(Source, flags), Console())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit with its status."""
    words = sys.argv[1:] if arguments is None else arguments
    app(arguments, prog_name="pyro-contagion", obj=shlex.join(["pyro-contagion", *words]))
