"""The methods that the paper compares its models with."""

from .clusters import kmeans, poisson_c, poisson_l
from .lda import independence
from .result import Baseline

__all__ = ["Baseline", "independence", "kmeans", "poisson_c", "poisson_l"]
