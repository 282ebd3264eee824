"""The flags of a command, checked before anything slow is imported or read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from ..data.limits import MAX_THEMES
from ..errors import InputError, check_choice, check_integer

_THEMES = re.compile(r"\s*([0-9]{1,9})\s*(?:[-–]\s*([0-9]{1,9})\s*)?")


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

    def __post_init__(self) -> None:
        check_integer("--min-count", self.min_count, 0)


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

    def __post_init__(self) -> None:
        _read_themes(self.themes)
        check_choice("--emission", self.chosen_emission, ("bnb", "nb", "poisson"))
        check_choice("--flavor", self.flavor, ("basic", "normalized", "conditional", "smoothed"))
        check_choice("--method", self.methods[0], ("svi", "cavi", "exact", "nuts"))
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
    def rule(self) -> str:
        """How K is chosen. For the paper's models, a range is cross-validated in full."""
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


Flags = TypeVar("Flags", Source, Plan)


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
            f"2-20, not {text!r}."
        )
    if high > MAX_THEMES:
        raise InputError(f"--themes asks for {high:,} themes, and the limit is {MAX_THEMES}.")
    return range(low, high + 1)
