"""Every call that the package makes to ArviZ, in a form that 0.23 and 1.x both answer.

Nothing here imports torch, Pyro or Numba, so its tests run wherever ArviZ does.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..inference.mixing import import_arviz

#: By name, a variable's dimensions and values.
Variables = Mapping[str, tuple[tuple[str, ...], np.ndarray]]


def _arviz() -> tuple[Any, Any, bool]:
    """ArviZ and xarray, which are slow to import, and whether ArviZ is older than 1.0."""
    import xarray

    arviz = import_arviz()
    return arviz, xarray, arviz.__version__.startswith("0.")


def container(
    groups: Mapping[str, Variables], coords: Mapping[str, pd.Index], attrs: Mapping[str, Any]
) -> Any:
    """An `InferenceData` under ArviZ 0.23, and an `xarray.DataTree` under 1.x.

    The two `from_dict` functions take other arguments and guess at dimensions, so neither is used.
    """
    az, xr, old = _arviz()
    datasets = {}
    attrs = {
        "inference_library": "pyro_contagion",
        "inference_library_version": __version__,
        **attrs,
    }
    for group, variables in groups.items():
        dataset = xr.Dataset(dict(variables), attrs=dict(attrs))
        labels = {
            dim: _plain(coords[str(dim)]) if dim in coords else np.arange(size)
            for dim, size in dataset.sizes.items()
        }
        datasets[group] = dataset.assign_coords(labels)
    return az.InferenceData(**datasets) if old else xr.DataTree.from_dict(datasets)


def _plain(index: pd.Index) -> np.ndarray:
    """Labels that netCDF can hold: numbers as they are, and anything else as text."""
    values = np.asarray(index)
    return values if values.dtype.kind in "iufM" else np.array([str(v) for v in values], object)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """R-hat of chains x draws x quantities.

    It is the plain one, since ranks would make much of a θ that is 1e-9 in one chain and 1e-30
    in the other. Chains that hold one and the same constant get 1.
    """
    if not draws.shape[-1]:
        return np.empty(0)
    az, xr, _ = _arviz()
    # ArviZ 0.23 takes variances in one pass, which cancels for a θ that is all but 1.
    centred = draws - draws.mean(axis=(0, 1))
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), centred)})
    with np.errstate(all="ignore"):
        values = az.rhat(dataset, method="identity")["x"].to_numpy()
    return np.where(np.ptp(draws, axis=(0, 1)) < 1e-12, 1.0, values)


def pareto_k(log_weights: np.ndarray) -> np.ndarray:
    """The tail shape of each row of log importance weights.

    It is -inf where the weights are all equal, and NaN where ties leave too little tail to fit.
    """
    az, xr, old = _arviz()

    def shape(row: np.ndarray) -> float:
        if np.ptp(row) < 1e-8:
            return -np.inf
        if (row > np.median(row) + 1e-8).sum() < 5:
            return np.nan
        if old:
            return float(az.psislw(row)[1])
        try:  # 1.x takes log-likelihoods, and negates them itself
            return float(xr.DataArray(-row, dims="draw").azstats.psislw(dim="draw")[1])
        except ValueError:
            return np.nan

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.array([shape(row) for row in log_weights])


def elpd(held_out: pd.Series, in_sample: float, n_folds: int) -> Any:
    """Each gene's held-out log-likelihood, as the `ELPDData` that `arviz.compare` takes.

    `in_sample` is the total of a fit to all genes. Its excess is the effective parameters.
    """
    az, xr, old = _arviz()
    pointwise = xr.DataArray(held_out.to_numpy(), {"gene": _plain(held_out.index)}, "gene")
    total, error = float(held_out.sum()), float(np.sqrt(len(held_out) * held_out.var(ddof=0)))
    common = {"n_samples": 1, "n_data_points": len(held_out), "warning": False, "scale": "log"}
    if old:  # it knows only "loo" and "waic"
        values = {"elpd_loo": total, "se": error, "p_loo": in_sample - total, **common}
        values["loo_i"] = pointwise
        return az.ELPDData(list(values.values()), list(values))
    from arviz_stats import utils

    result = getattr(utils, "ELPDDataLOOKFold", utils.ELPDData)  # the subclass came after 1.0
    values = {"elpd": total, "se": error, "p": in_sample - total, "elpd_i": pointwise, **common}
    values |= {"kind": "loo_kfold", "good_k": None, "n_folds": n_folds}
    return result(**{f.name: values[f.name] for f in fields(result) if f.name in values})
