"""Temporal themes in gene-by-time count tables, with mixed-membership models in Pyro."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import baselines as baselines
    from .analysis.adjustment import adjusted_depth as adjusted_depth
    from .analysis.adjustment import covariate_effects as covariate_effects
    from .analysis.contrasts import contrast as contrast
    from .analysis.enrichment import enrich as enrich
    from .analysis.selection import select_themes as select_themes
    from .analysis.stability import stability as stability
    from .checks.comparison import compare as compare
    from .checks.export import to_arviz as to_arviz
    from .checks.predictive import check_predictive as check_predictive
    from .checks.prior import prior_predictive as prior_predictive
    from .checks.validation import cross_validate as cross_validate
    from .data.cautions import InputWarning as InputWarning
    from .data.counts import Counts as Counts
    from .data.moments import describe as describe
    from .data.read import read_counts as read_counts
    from .errors import FitWarning as FitWarning
    from .errors import InputError as InputError
    from .inference.draws import profile_intervals as profile_intervals
    from .inference.evidence import log_likelihood as log_likelihood
    from .inference.fit import fit as fit
    from .inference.fitted import param_scope as param_scope
    from .inference.result import Fit as Fit
    from .inference.scoring import score_libraries as score_libraries
    from .inference.transform import transform as transform
    from .models.model import MixedMembership as MixedMembership
    from .models.named import DiBNB as DiBNB
    from .models.named import DiNB as DiNB
    from .models.named import DiP as DiP
    from .models.parts.assignments import Assignment as Assignment
    from .models.parts.assignments import Sticky as Sticky
    from .models.parts.emissions import Emission as Emission
    from .models.parts.terms import Term as Term
    from .models.simulation import simulate as simulate
    from .output import plot as plot
    from .output.report import report as report
    from .output.saved import load as load
    from .output.saved import save as save

# Names load on first use, so that the command line starts without importing torch.
_HOMES = {
    "Assignment": "models.parts.assignments",
    "Counts": "data.counts",
    "DiBNB": "models.named",
    "DiNB": "models.named",
    "DiP": "models.named",
    "Emission": "models.parts.emissions",
    "Fit": "inference.result",
    "FitWarning": "errors",
    "InputError": "errors",
    "InputWarning": "data.cautions",
    "MixedMembership": "models.model",
    "Sticky": "models.parts.assignments",
    "Term": "models.parts.terms",
    "adjusted_depth": "analysis.adjustment",
    "check_predictive": "checks.predictive",
    "compare": "checks.comparison",
    "contrast": "analysis.contrasts",
    "covariate_effects": "analysis.adjustment",
    "cross_validate": "checks.validation",
    "describe": "data.moments",
    "enrich": "analysis.enrichment",
    "fit": "inference.fit",
    "load": "output.saved",
    "log_likelihood": "inference.evidence",
    "param_scope": "inference.fitted",
    "prior_predictive": "checks.prior",
    "profile_intervals": "inference.draws",
    "read_counts": "data.read",
    "report": "output.report",
    "save": "output.saved",
    "score_libraries": "inference.scoring",
    "select_themes": "analysis.selection",
    "simulate": "models.simulation",
    "stability": "analysis.stability",
    "to_arviz": "checks.export",
    "transform": "inference.transform",
}
_MODULES = {"baselines": "baselines", "plot": "output.plot"}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{_MODULES[name]}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
