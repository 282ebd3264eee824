"""The methods that the paper compares its models with."""

from .clusters import kmeans, poisson_c, poisson_l
from .lda import independence
from .result import Baseline
from .totals import log_likelihood_given_totals

__all__ = [
    "Baseline",
    "independence",
    "kmeans",
    "log_likelihood_given_totals",
    "poisson_c",
    "poisson_l",
]
