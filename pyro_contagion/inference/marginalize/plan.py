"""The marginalization plan: how a fit deals with each gene's themes z and its scale ω.

`choose_marginalization` makes it when a fit begins. The fit and its file keep it, so a change to
the limits here leaves earlier fits as they were.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ...errors import InputError, check_choice, listing
from ...models.parts.replicates import BetaNegativeBinomial
from ..interface import Backend
from ..options import Options


class _Limits(NamedTuple):
    """The most epochs for which each is worth its time. The sum over partitions costs 3^T a gene.

    Attributes:
        sum_once: one pass of the sum, for results.
        sum_repeatedly: the sum at each iteration of EM, and so at each node in ω too.
    """

    sum_once: int
    sum_repeatedly: int


MAX_EPOCHS = _Limits(sum_once=12, sum_repeatedly=8)

_Z = {
    "mean-field": "z has a mean-field factor",
    "enumerated": "z is summed out given θ",
    "sum": "θ and z are summed out exactly",
    "sampled": "θ and z are integrated out by sampling",
}
_OMEGA = {
    "totals": "ω is read off each gene's total",
    "integrated": "ω is integrated out",
    "latent": "ω has a factor in the guide",
    "fixed": "ω is fixed",
}


@dataclass(frozen=True)
class Marginalization:
    """How a fit's posterior deals with each gene's themes z and its scale ω.

    Attributes:
        z: "mean-field" for a factor q(z); "enumerated" for z summed out given θ; "sum" for θ and z
            summed out over the partitions of the epochs; "sampled" for the same by Monte Carlo.
        omega: "totals" for the gene's total over the reference level, as in the paper;
            "integrated" under a flat prior on log ω; "latent" under a prior of the model's;
            "fixed" for a given value, which is 1 in the basic flavor.
    """

    z: str
    omega: str

    def __post_init__(self) -> None:
        check_choice("z", self.z, _Z)
        check_choice("omega", self.omega, _OMEGA)

    def __str__(self) -> str:
        return f"{_Z[self.z]}, and {_OMEGA[self.omega]}."


def choose_marginalization(backend: Backend, options: Options) -> Marginalization:
    """The plan for this model and table. It refuses an `omega` that can't be honoured."""
    if options.method == "exact" or options.keeps_draws:
        z = exact_z(backend, repeatedly=options.keeps_draws)
    else:
        factorised = options.guide == "mean-field" and not backend.why_not_by_theme
        z = "mean-field" if factorised and backend.known_theta is None else "enumerated"

    sites, latent = backend.sites, backend.structure.latent  # its trial run refuses a faulty prior
    if not sites.design.scaled or "omega" in sites.fixed:
        omega, reason = "fixed", "its ω is fixed"
    elif "omega" in latent or "omega" in sites.priors:
        omega, reason = "latent", "its ω has a prior of its own"
    elif "omega" not in backend.gene_axes:
        omega, reason = "fixed", "it has no site 'omega'"
    else:
        return Marginalization(z, _choose_omega(backend, options, z))
    if options.omega != "auto":
        raise InputError(
            f"omega={options.omega!r} doesn't apply to {backend.model}, since {reason}. "
            "Leave it out."
        )
    return Marginalization(z, omega)


def _choose_omega(backend: Backend, options: Options, z: str) -> str:
    if options.omega == "integrated" and (reason := why_not_at_nodes(backend)):
        raise InputError(f"omega='integrated' can't serve this model: {reason}.")
    if options.omega != "auto":
        return options.omega
    if options.keeps_draws:
        return "integrated"
    # The paper's models take ω as given. On a long series the total misleads less.
    ours = options.method == "exact" and isinstance(backend.model.emission, BetaNegativeBinomial)
    quick = z == exact_z(backend, repeatedly=True) == "sum"
    return "integrated" if ours and quick and not why_not_marginal(backend) else "totals"


def exact_z(backend: Backend, repeatedly: bool = False) -> str:
    """The way to the exact posterior of z: for one pass, or for one at each iteration."""
    if backend.known_theta is not None:
        return "enumerated"
    most = MAX_EPOCHS.sum_repeatedly if repeatedly else MAX_EPOCHS.sum_once
    summable = backend.sites.design.n_epochs <= most and "carry" not in backend.sites.specs
    return "sum" if summable else "sampled"


def estimates_omega(backend: Backend) -> bool:
    sites = backend.sites
    return sites.design.scaled and "omega" in backend.gene_axes.keys() - sites.fixed.keys()


def why_not_at_nodes(backend: Backend) -> str | None:
    """Why a gene's likelihood can't be had at other values of ω, if it can't."""
    sites = backend.sites
    if "reference" in sites.priors.keys() - sites.fixed.keys():
        return "a prior on 'reference' has nothing to act on once ω is integrated out"
    if "omega" in sites.priors.keys() - sites.fixed.keys():
        return "its prior on 'omega' gives each gene a value of its own"
    if backend.why_not_by_theme:
        return "it gives a gene no likelihood under each theme"
    if not backend.takes_minibatches:
        return "its code gives other answers on a minibatch than on the whole table"
    return None


def why_not_marginal(backend: Backend) -> str | None:
    """Why everything that belongs to single genes can't be summed out, if it can't."""
    sites, structure = backend.sites, backend.structure
    own = (backend.gene_axes.keys() & structure.defaults.keys()) - sites.fixed.keys()
    if structure.theta is None and structure.alpha is None:
        return "its prior on 'theta' isn't Dirichlet"
    if structure.theta is not None and "carry" in sites.specs:
        return "it has both a given 'theta' and themes that carry over"
    if own:
        return f"each gene has its own {listing(sorted(own))}"
    return why_not_at_nodes(backend)
