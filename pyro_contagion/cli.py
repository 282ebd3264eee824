"""The `pyro-contagion` command: its flags and their help. `commands` does the work.

This module imports nothing heavy, so that `--help` and a mistyped flag answer at once.
"""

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
        help="A table of genes by libraries, a workbook, a 10x folder or an .h5ad file, or "
        "several files to join by gene.",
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
        "to combine columns.",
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
        "median-ratio, none, or a file with a library and its factor on each line.",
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
Worksheet = Annotated[str | None, _option("--worksheet", "NAME", "The worksheet with the counts.")]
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
    out: Out = Path("demo"), seed: Seed = 0, force: Force = False, quiet: Quiet = False
) -> None:
    """Fit simulated counts by SVI, and check the fit against CAVI."""
    with guarded():
        from .commands.demo import run_demo

        run_demo(out, seed, force, Console(quiet))


@app.command()
def fit(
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
    out: Out,
    samples: Samples = None,
    epoch: Epoch = None,
    epoch_order: EpochOrder = None,
    drop: Drop = None,
    skip_absent: SkipAbsent = False,
    min_count: MinCount = 20,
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
    reference: Annotated[
        str | None,
        _option(
            "--reference",
            "CONDITION",
            "The control, with which the other conditions are compared; the first by default.",
        ),
    ] = None,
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
        int | None, _option("--n-starts", "N", "Short starts, of which the best is finished.")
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
    gene_sets: Annotated[
        Path | None, _option("--gene-sets", "GMT", "Test each theme for these gene sets.")
    ] = None,
    stability: Annotated[
        bool, Option("--stability", help="Refit on resampled genes to see which themes return.")
    ] = False,
    h5ad: Annotated[
        bool, Option("--h5ad", help="Also write the counts, sheet and results as AnnData.")
    ] = False,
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

        run_fit(from_flags(Source, flags), from_flags(Plan, flags), out, force, Console(quiet))


@app.command()
def describe(
    counts: Files,
    samples: Samples = None,
    epoch: Epoch = None,
    epoch_order: EpochOrder = None,
    drop: Drop = None,
    skip_absent: SkipAbsent = False,
    min_count: MinCount = 20,
    size_factors: SizeFactors = "median-ratio",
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
    """Look at the libraries and the moments, and advise on the emission."""
    flags = dict(locals())
    with guarded():
        from .commands.describe import run_describe
        from .commands.flags import Source, from_flags

        run_describe(from_flags(Source, flags), Console())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit with its status."""
    app(arguments, prog_name="pyro-contagion")
