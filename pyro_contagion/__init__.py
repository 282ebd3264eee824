"""Temporal themes in gene-by-time count tables, with mixed-membership models in Pyro."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import baselines as baselines
    from .analysis.calibration import check_calibration as check_calibration
    from .analysis.contrasts import adjusted_depth as adjusted_depth
    from .analysis.contrasts import contrast as contrast
    from .analysis.contrasts import covariate_effects as covariate_effects
    from .analysis.courses import courses as courses
    from .analysis.courses import theme_scores as theme_scores
    from .analysis.editing import merge_themes as merge_themes
    from .analysis.editing import split_theme as split_theme
    from .analysis.enrichment import enrich as enrich
    from .analysis.model_comparison import compare_models as compare_models
    from .analysis.repeatability import check_replicates as check_replicates
    from .analysis.selection import select_themes as select_themes
    from .analysis.significance import changes as changes
    from .analysis.stability import stability as stability
    from .checks.comparison import compare as compare
    from .checks.export import to_arviz as to_arviz
    from .checks.predictive import check_predictive as check_predictive
    from .checks.prior import prior_predictive as prior_predictive
    from .checks.validation import cross_validate as cross_validate
    from .data.counts import Counts as Counts
    from .data.quality import describe as describe
    from .data.read import read_counts as read_counts
    from .data.wording import InputWarning as InputWarning
    from .errors import FitWarning as FitWarning
    from .errors import InputError as InputError
    from .inference.fit import fit as fit
    from .inference.from_pyro import from_pyro as from_pyro
    from .inference.interpolation import predict_profiles as predict_profiles
    from .inference.intervals import profile_intervals as profile_intervals
    from .inference.posterior import param_scope as param_scope
    from .inference.predict import log_likelihood as log_likelihood
    from .inference.predict import score_libraries as score_libraries
    from .inference.predict import transform as transform
    from .inference.result import Fit as Fit
    from .models import stock_priors as priors  # noqa: F401
    from .models.model import DiBNB as DiBNB
    from .models.model import DiNB as DiNB
    from .models.model import DiP as DiP
    from .models.model import MixedMembership as MixedMembership
    from .models.model import paper_models as paper_models
    from .models.parts.assignments import Assignment as Assignment
    from .models.parts.assignments import Sticky as Sticky
    from .models.parts.base import Term as Term
    from .models.parts.emissions import Emission as Emission
    from .models.simulation import simulate as simulate
    from .output import plot as plot
    from .output.report import report as report
    from .output.saved import load as load
    from .output.saved import save as save

# Names load on first use, so that the command line starts without importing torch.
_HOMES = {
    "Assignment": "models.parts.assignments",
    "Counts": "data.counts",
    "DiBNB": "models.model",
    "DiNB": "models.model",
    "DiP": "models.model",
    "Emission": "models.parts.emissions",
    "Fit": "inference.result",
    "FitWarning": "errors",
    "InputError": "errors",
    "InputWarning": "data.wording",
    "MixedMembership": "models.model",
    "Sticky": "models.parts.assignments",
    "Term": "models.parts.base",
    "adjusted_depth": "analysis.contrasts",
    "changes": "analysis.significance",
    "check_calibration": "analysis.calibration",
    "check_predictive": "checks.predictive",
    "check_replicates": "analysis.repeatability",
    "compare": "checks.comparison",
    "compare_models": "analysis.model_comparison",
    "contrast": "analysis.contrasts",
    "courses": "analysis.courses",
    "covariate_effects": "analysis.contrasts",
    "cross_validate": "checks.validation",
    "describe": "data.quality",
    "enrich": "analysis.enrichment",
    "fit": "inference.fit",
    "from_pyro": "inference.from_pyro",
    "load": "output.saved",
    "log_likelihood": "inference.predict",
    "merge_themes": "analysis.editing",
    "paper_models": "models.model",
    "param_scope": "inference.posterior",
    "predict_profiles": "inference.interpolation",
    "prior_predictive": "checks.prior",
    "profile_intervals": "inference.intervals",
    "read_counts": "data.read",
    "report": "output.report",
    "save": "output.saved",
    "score_libraries": "inference.predict",
    "select_themes": "analysis.selection",
    "simulate": "models.simulation",
    "split_theme": "analysis.editing",
    "stability": "analysis.stability",
    "theme_scores": "analysis.courses",
    "to_arviz": "checks.export",
    "transform": "inference.predict",
}
_MODULES = {"priors": "models.stock_priors", "baselines": "baselines", "plot": "output.plot"}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{_MODULES[name]}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
