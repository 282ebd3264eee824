"""The flags of a command, checked before anything slow is imported or read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from ..data.limits import MAX_THEMES
from ..errors import InputError, check_choice, check_integer, suggest

_THEMES = re.compile(r"\s*([0-9]{1,4000})\s*(?:[-–]\s*([0-9]{1,4000})\s*)?")
_THEME = re.compile(r"\s*(?:theme[_ ]?)?([0-9]{1,9})\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """Where the counts are and how to read them. The names are those of `read_counts`."""

    counts: Sequence[Path]
    samples: Path | None
    epoch: Sequence[str] | None
    epoch_order: Sequence[str] | None
    drop: Sequence[str] | None
    skip_absent: bool
    min_count: int
    size_factors: str
    sum_duplicates: bool
    assume_counts: bool
    strand: str | None
    transposed: bool | None
    worksheet: str | None
    decimal: str | None
    encoding: str | None
    offsets: Path | None
    gene_names: Path | None
    layer: str | None
    sum_by: str | None = None
    control_genes: str | None = None

    def __post_init__(self) -> None:
        check_integer("--min-count", self.min_count, 0)

    @property
    def inputs(self) -> list[tuple[str, Path]]:
        """Each flag that may name a file, with its value."""
        factors = self.size_factors.lower() not in ("median-ratio", "spike-ins", "none")
        others = ["samples", "offsets", "gene_names", "control_genes", *["size_factors"] * factors]
        return [*(("counts", path) for path in self.counts), *_paths(self, others)]


@dataclass(frozen=True)
class Plan:
    """What to fit and what to do with the fit. None leaves a setting at the library's default."""

    themes: str | None
    emission: str | None = None
    flavor: str = "normalized"
    dispersion: str | None = None
    amplitude: str | None = None
    covariate: Sequence[str] | None = None
    reference: str | None = None
    method: str | None = None
    seed: int = 0
    n_starts: int | None = None
    max_iter: int | None = None
    batch_size: int | None = None
    n_draws: int | None = None
    no_compare: bool = False
    gene_sets: Path | None = None
    stability: bool = False
    h5ad: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    rule: str | None = None
    background: str | None = None
    genes: str | None = None
    min_fold: float | None = None
    baseline: str | None = None

    def __post_init__(self) -> None:
        _read_themes(self.themes)
        check_choice("--emission", self.chosen_emission, ("bnb", "nb", "poisson"))
        check_choice("--flavor", self.flavor, ("basic", "normalized", "conditional", "smoothed"))
        check_choice("--method", self.methods[0], ("svi", "cavi", "exact", "nuts"))
        check_choice("--rule", self.chosen_rule, ("reproducible", "plateau"))
        if self.rule is not None and len(self.candidates) == 1:
            raise InputError(f"--rule needs a range of --themes, such as 2-20, not {self.themes}.")
        if self.background is not None:
            check_choice("--background", self.background, ("annotated", "all"))
            if self.gene_sets is None:
                raise InputError("--background needs --gene-sets.")
        if self.min_fold is not None and not 1 <= self.min_fold < float("inf"):
            raise InputError(
                f"--min-fold is a ratio of at least 1, such as 2, and not a logarithm; it can't be "
                f"{self.min_fold:g}."
            )
        if self.gene_list is not None and not self.gene_list.is_file():
            raise InputError(
                f"--genes must be 'changing', 'all' or a file, not {self.genes!r}."
                + suggest(self.genes, ("changing", "all"))
            )
        check_integer("--seed", self.seed, 0)
        for name, value in self.given("n_starts", "max_iter", "batch_size").items():
            check_integer(f"--{name.replace('_', '-')}", value)
        if self.dispersion is not None:
            check_choice("--dispersion", self.dispersion, ("theme", "epoch", "gene"))
            if self.chosen_emission != "nb":
                raise InputError(f"--dispersion needs --emission nb, not {self.emission}.")
        if self.amplitude is not None:
            check_choice("--amplitude", self.amplitude, ("theme", "gene"))
            if self.chosen_emission != "nb" or self.flavor != "normalized":
                raise InputError("--amplitude needs --emission nb and --flavor normalized.")
        if self.batch_size is not None and self.methods[0] != "svi":
            raise InputError(f"--batch-size needs --method svi, not {self.method}.")
        if self.n_draws is not None:
            check_integer("--n-draws", self.n_draws, 10)
            if self.method != "nuts":
                raise InputError("--n-draws needs --method nuts.")
        if self.jobs is not None and self.jobs < 1 and self.jobs != -1:
            raise InputError(f"--jobs must be at least 1, or -1 for all cores, not {self.jobs}.")
        if self.jobs is not None and self.scheduler is not None:
            raise InputError("--jobs and --scheduler are both given. Keep one.")

    @property
    def chosen_emission(self) -> str:
        implied = "nb" if self.given("dispersion", "amplitude") else "bnb"
        return implied if self.emission is None else self.emission

    @property
    def chosen_genes(self) -> str:
        """The paper's models keep all genes unless asked."""
        usual = self.chosen_emission == "bnb" or self.min_fold is not None
        return ("changing" if usual else "all") if self.genes is None else self.genes

    @property
    def gene_list(self) -> Path | None:
        named = self.chosen_genes in ("changing", "all")
        return None if named else Path(self.chosen_genes).expanduser()

    @property
    def inputs(self) -> list[tuple[str, Path]]:
        return _paths(self, ["gene_sets", *["genes"] * (self.gene_list is not None)])

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods to run, each from the fit before it."""
        return ("svi", "exact") if self.method is None else (self.method,)

    @property
    def compares(self) -> bool:
        """Whether the first method is SVI, and has CAVI beside it as a reference."""
        return self.methods[0] == "svi" and not self.no_compare

    @property
    def candidates(self) -> range:
        """The numbers of themes to choose from."""
        return _read_themes(self.themes)

    @property
    def chosen_rule(self) -> str:
        """How K is chosen. Without --rule, a range typed for a paper's model means plateau."""
        if self.rule is not None:
            return self.rule
        papers = self.themes is not None and self.chosen_emission != "bnb"
        return "plateau" if papers else "reproducible"

    @property
    def workers(self) -> dict[str, Any]:
        """The arguments that spread many fits over processes."""
        return self.given("scheduler") | ({} if self.jobs is None else {"n_jobs": self.jobs})

    @property
    def extra_files(self) -> list[str]:
        """The files that these flags add to the usual results."""
        wanted = {
            "selection.tsv": len(self.candidates) > 1,
            "enrichment.tsv": self.gene_sets is not None,
            "stability.tsv": self.stability,
            "results.h5ad": self.h5ad,
        }
        return [name for name, is_wanted in wanted.items() if is_wanted]

    def given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


@dataclass(frozen=True)
class Revision:
    """The flags of `report`. Themes go by their numbers in the saved run."""

    results: Path
    name: Sequence[str] | None = None
    names: Path | None = None
    merge: Sequence[str] | None = None
    split: Sequence[str] | None = None
    mark: Sequence[str] | None = None
    gene_sets: Path | None = None
    background: str | None = None
    baseline: str | None = None
    reference: str | None = None
    h5ad: bool = False

    def __post_init__(self) -> None:
        Plan(None, gene_sets=self.gene_sets, background=self.background)
        if any(len(group) < 2 for group in self.merges):
            raise InputError("--merge takes two or more themes, as in --merge 3,4.")
        edited = [*(theme for group in self.merges for theme in group), *self.splits]
        if twice := [theme for theme in edited if edited.count(theme) > 1]:
            raise InputError(
                f"--merge and --split name {twice[0]} more than once. Put themes that belong "
                "together in one --merge, or run report again on its own results."
            )
        for text in self.name or ():
            if "=" not in text:
                raise InputError(f"--name takes a theme and its name, as in 3=Early, not {text!r}.")

    @property
    def merges(self) -> list[list[str]]:
        return [
            [read_theme(one, "--merge") for one in text.split(",")] for text in self.merge or ()
        ]

    @property
    def splits(self) -> list[str]:
        return [read_theme(one, "--split") for text in self.split or () for one in text.split(",")]

    @property
    def saved_fit(self) -> Path:
        return self.results / "fit.nc" if self.results.expanduser().is_dir() else self.results

    @property
    def inputs(self) -> list[tuple[str, Path]]:
        marks = (("--mark", Path(text)) for text in self.mark or ())
        return [("results", self.saved_fit), *_paths(self, ["gene_sets", "names"]), *marks]


def read_theme(text: str, flag: str) -> str:
    """A theme, given as its number or as in the tables."""
    if not (match := _THEME.fullmatch(text)):
        raise InputError(f"{flag} takes themes by number, such as 3, not {text!r:.60}.")
    return f"theme_{int(match[1])}"


def _paths(flags: object, names: Sequence[str]) -> list[tuple[str, Path]]:
    given = {f"--{name.replace('_', '-')}": getattr(flags, name) for name in names}
    return [(flag, Path(value)) for flag, value in given.items() if value]


Flags = TypeVar("Flags", Source, Plan, Revision)


def from_flags(kind: type[Flags], flags: Mapping[str, Any]) -> Flags:
    return kind(**{field.name: flags[field.name] for field in fields(kind)})


def _read_themes(text: str | None) -> range:
    if text is None:
        return range(2, 21)
    match = _THEMES.fullmatch(text)
    low, high = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
    if not 1 <= low <= high:
        raise InputError(
            f"--themes must be a number of at least 1, such as 10, or a rising range, such as "
            f"2-20, up to the limit of {MAX_THEMES}, not {text!r}."
        )
    if high > MAX_THEMES:
        raise InputError(f"--themes asks for {high:,} themes, and the limit is {MAX_THEMES}.")
    return range(low, high + 1)
