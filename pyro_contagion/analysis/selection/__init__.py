"""`select_themes`: the number of themes, by the likelihood of held-out genes under either rule."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

from ...data.counts import Counts
from ...data.limits import MAX_THEMES
from ...errors import InputError, check_choice, check_integer
from ...inference.fit import gene_mask
from ...inference.options import Options
from ...inference.parallel import check_workers
from ...models.model import MixedMembership, changed
from . import plateau, reproducible
from .candidates import Selection
from .checkpoint import Checkpoint, Records, Task, contents, run_or_resume


def select_themes(
    model: MixedMembership | Callable[..., Any],
    data: Counts,
    candidates: Iterable[int] = range(2, 21),
    *,
    genes: Any = None,
    rule: str = "plateau",
    seed: int = 0,
    n_folds: int = 5,
    n_starts: int | None = None,
    method: str = "auto",
    max_iter: int = 1000,
    tol: float = 1e-3,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Selection:
    """Recommend K by the marginal likelihood of held-out genes.

    The result doesn't depend on the workers, or on whether the sweep was resumed.

    Args:
        model: a model, whose own `n_themes` is ignored; a function from K to a model, for priors
            whose shape depends on K; or `baselines.independence`.
        candidates: the values of K to try.
        genes: those to learn the themes from and to hold out, as for `fit`.
        rule: "plateau" fits each K afresh, and takes the smallest within two standard errors, or
            0.02 nats a gene, of the top score. On real tables that is about the largest tried.
            It scores DiP and DiNB given each gene's total. It scores DiBNB with ω plugged in,
            which lets spare themes gain by predicting that total, so it leans to too many.
            "reproducible" grows themes by splitting them, in halves of a sample of genes. It
            stops where a further theme would gain the other genes next to nothing. Where the gain
            trails on instead, it takes as many as give about nine tenths of it. It is far
            quicker, and fits by exact EM. The command's flag is `--rule reproducible|plateau`.
            Without it, a range typed with `--emission nb` or `poisson` means the plateau rule,
            and anything else the reproducible one.
        n_folds: for the plateau, the parts into which genes are split. Each is held out once.
        n_starts: for the plateau, whole fits of each fold and K, of which the best on its training
            genes counts; 2 by default. For the reproducible rule, the times that the genes are
            halved; by default 2, and up to 8 for a table of under 2,000 genes.
        method: as for `fit`. "auto" is "exact" up to 10 epochs and "cavi" beyond, or "svi" where
            the model needs it.
        max_iter, tol: as for `fit`.
        n_jobs: worker processes; 1 stays in this process and -1 uses every core. By default one
            a core, up to 8.
        scheduler: the address of a Dask scheduler, in place of `n_jobs`.
        checkpoint: a folder that keeps each finished fit's scores. A later call with the same
            counts and settings reuses them, even with other `candidates` or `n_starts`. What
            another version of the code wrote there is computed afresh.
        progress: show a progress bar.

    Warns:
        FitWarning: if the recommended K's fits did not converge, or collapsed.

    Returns:
        A `Selection`: the `best` K, the `reason` for it, and a `table` of scores.

    Examples:
        >>> quick = {"rule": "reproducible", "n_starts": 1, "n_jobs": 1}
        >>> chosen = pc.select_themes(pc.DiNB(2), data, [2, 3], **quick)
        >>> list(chosen.table.index)
        [2, 3]
    """
    if not isinstance(data, Counts):
        raise InputError(f"data must be Counts, not {type(data).__name__}; use Counts(table).")
    data = data if genes is None else data.take(gene_mask(data, genes).nonzero()[0])
    sizes = _read_candidates(candidates)
    seed, n_folds = check_integer("seed", seed, 0), check_integer("n_folds", n_folds, 2)
    n_starts = None if n_starts is None else check_integer("n_starts", n_starts)
    Options(max_iter=max_iter, tol=tol)
    check_workers(n_jobs, scheduler)
    check_choice("rule", rule, ("plateau", "reproducible"))
    options = {"max_iter": max_iter, "tol": tol}
    identity = contents(data) | {
        "model": changed(model, n_themes=0) if isinstance(model, MixedMembership) else model,
        "rule": rule,
        "seed": seed,
    }

    def gather(work: Callable, tasks: list[Task], **settings: Any) -> Records:
        whole = identity | settings | options
        store = None if checkpoint is None else Checkpoint(checkpoint, whole)
        return run_or_resume(work, tasks, store, n_jobs, scheduler, progress)

    if rule == "reproducible":
        return reproducible.select(model, data, sizes, seed, n_starts, method, options, gather)
    return plateau.select(model, data, sizes, seed, n_folds, n_starts or 2, method, options, gather)


def _read_candidates(candidates: Any) -> list[int]:
    if isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise InputError(f"candidates must be numbers such as range(2, 21), not {candidates!r}.")
    sizes = set()
    for size in candidates:
        sizes.add(check_integer("Each of candidates", size))
        if size > MAX_THEMES:
            raise InputError(f"candidates holds {size:,}, and the limit is {MAX_THEMES} themes.")
    if not sizes:
        raise InputError("candidates is empty.")
    return sorted(sizes)
