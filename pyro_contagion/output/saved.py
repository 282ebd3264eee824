"""`save` and `load`: a fit as one NetCDF file. docs/saved-fits.md defines the format."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..data.counts import Counts, reasons, restore_counts
from ..data.covariates import as_first_coded
from ..errors import InputError
from ..inference.marginalize.plan import Marginalization
from ..inference.posterior import posterior_of
from ..inference.result import Fit
from ..models.description import (
    Absent,
    AbsentModel,
    AbsentOptimizer,
    describe_model,
    name_of,
    restore_model,
)
from ..models.model import MixedMembership
from ..models.parts.replicates import FLOOR, needs_floor
from ..models.themes import label_alpha
from . import netcdf
from .files import as_path
from .netcdf import columns_of, frame_of

# The fit's labelled arrays, by their dimensions.
_RESULTS = {
    "memberships": ("gene", "theme"),
    "concentration": ("gene", "theme"),
    "profiles": ("epoch", "theme"),
    "dispersion": ("epoch", "theme"),
    "gene_dispersion": ("gene",),
    "gene_amplitude": ("gene",),
    "omega": ("gene",),
}
_FLAGS = ("diverging",)  # NetCDF has no booleans
_CODE = ("guide", "optimizer", "loss")
_PACKAGES = ("pyro-ppl", "torch", "numpy", "scipy", "numba", "pandas", "scikit-learn", "xarray")


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its model and counts, to one NetCDF file.

    A file at `path` is replaced only once the new one is whole. Code of your own, such as a prior
    function, is recorded by name and not stored; see `load`.

    Examples:
        >>> pc.save(fit, "fit.nc")
    """
    if not isinstance(fit, Fit):
        raise InputError(f"save takes a Fit and then a path, not a {type(fit).__name__}.")
    data, themes = fit.data, fit.memberships.columns
    axes = {
        "gene": data.table.index,
        "library": data.table.columns,
        "epoch": data.timeline.index,
        "theme": themes,
    }
    variables = {
        name: (dims, getattr(fit, name).to_numpy())
        for name, dims in _RESULTS.items()
        if getattr(fit, name) is not None
    }
    if fit.alpha is not None:
        variables["alpha"] = ("gene", "theme")[-fit.alpha.ndim :], fit.alpha.to_numpy()
    optional = list(variables)
    if fit.genes is not None:
        variables["learned_from"] = ("gene",), fit.genes.to_numpy(np.uint8)
    variables |= {
        "labels": (("gene",), themes.get_indexer(fit.labels)),
        "history": (("iteration",), fit.history.to_numpy()),
        "counts": (("gene", "library"), data.table.to_numpy()),
        "size_factors": (("library",), data.size_factors.to_numpy()),
        "library_epoch": (("library",), data.timeline.index.get_indexer(pd.Index(data.epochs))),
        "time": (("epoch",), data.timeline["time"].to_numpy()),
    }
    own = {
        name: name_of(value)
        for name, value in fit.settings.items()
        if name in _CODE and not isinstance(value, str)
    }
    versions = package_versions()
    description = {
        "axes": axes,
        "results": optional,
        "data": {
            "conditions": data.timeline["condition"].tolist(),
            "time_unit": data.time_unit,
            "size_factors_estimated": data.size_factors_estimated,
            "dropped": data.dropped.index,
            "reasons": data.dropped.tolist(),
            "notes": list(data.notes),
            "samples": columns_of(data.samples),
            "gene_names": None
            if data.gene_names is None
            else columns_of(data.gene_names.to_frame()),
            "offsets": None if data.offsets is None else data.offsets.to_numpy(),
        },
        "model": describe_model(fit.model),
        "elbo": fit.elbo,
        "converged": fit.converged,
        "method": fit.method,
        "backend": fit.backend,
        "marginalization": asdict(fit.marginalization),
        "monte_carlo_error": fit.monte_carlo_error,
        "seed": fit.seed,
        "settings": {
            n: str(v) if n == "device" else v for n, v in fit.settings.items() if n not in own
        },
        "own_settings": own,
        "estimates": {name: np.asarray(value) for name, value in fit.estimates.items()},
        "latent": list(fit.latent),
        "params": {name: np.asarray(value) for name, value in fit.params.items()},
        "draws": fit.draws,
        "sample_stats": fit.sample_stats
        and {n: v.astype(np.uint8) if n in _FLAGS else v for n, v in fit.sample_stats.items()},
        "warnings": list(fit.warnings),
        "gene_values": list(fit.gene_values),
        "versions": versions,
    }
    attributes = {
        "model": repr(fit.model),
        "method": fit.method,
        "seed": str(fit.seed),  # as text, since it may exceed 64 bits
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
    netcdf.write(as_path(path), axes, variables, description, attributes)


def load(
    path: str | os.PathLike[str],
    model: MixedMembership | None = None,
    *,
    guide: Callable | None = None,
    optimizer: Any = None,
    loss: Any = None,
) -> Fit:
    """Read a fit that `save` wrote. Loading runs no code from the file.

    A fit that used code of your own loads its results without it. Functions that need the code
    raise InputError, unless it is passed here.

    Args:
        model: the model that was fitted, if it has a prior function, a part or a class of
            your own. It must match the saved description.
        guide: the guide of your own that was given to `fit`.
        optimizer: the optimiser that was given to `fit`. Only refitting needs it.
        loss: the loss that was given to `fit`. Only refitting needs it.

    Returns:
        The `Fit`, with its model and counts.

    Raises:
        InputError: if the file is missing, damaged, not a saved fit or from a newer format.

    Examples:
        >>> pc.save(fit, "fit.nc")
        >>> pc.load("fit.nc").memberships.equals(fit.memberships)
        True
    """
    with netcdf.read(as_path(path)) as contents:
        saved = contents.description
        if contents.version < 3:
            _add_floor(saved)
        axes = saved["axes"]
        genes, themes = axes["gene"], axes["theme"]
        arrays = {name: contents.array(name) for name in saved["results"]}
        results: dict[str, Any] = {
            name: _labelled(arrays[name], name, *(axes[dim] for dim in dims))
            if name in arrays
            else None
            for name, dims in _RESULTS.items()
        }
        names = np.array([*themes, None], object)  # so that -1 is no label
        history = contents.array("history")
        iterations = pd.RangeIndex(1, len(history) + 1, name="iteration")
        statistics = saved.get("sample_stats")
        code = {"guide": guide, "optimizer": optimizer, "loss": loss}
        fit = Fit(
            model=restore_model(saved["model"], model),
            data=_counts(contents),
            labels=pd.Series(names[contents.array("labels")], genes, object, "label"),
            alpha=label_alpha(arrays.get("alpha"), genes, themes),
            elbo=saved["elbo"],
            history=pd.Series(history, iterations, name="objective"),
            converged=saved["converged"],
            method=saved["method"],
            seed=saved["seed"],
            settings=saved["settings"] | _own_settings(saved["own_settings"], code),
            estimates=saved["estimates"],
            latent=tuple(saved["latent"]),
            params=saved["params"],
            warnings=tuple(saved["warnings"]),
            backend=saved.get("backend") or _first_backend(saved["model"]),
            monte_carlo_error=saved.get("monte_carlo_error"),
            draws=saved.get("draws"),
            sample_stats=statistics
            and {n: v.astype(bool) if n in _FLAGS else v for n, v in statistics.items()},
            **results,
        )
        if by_gene := saved.get("gene_values"):
            chosen = pd.Series(contents.array("learned_from") > 0, genes, name="learned_from")
            fit = replace(fit, genes=chosen, gene_values=tuple(by_gene))
        if contents.version < 4:
            fit = replace(fit, data=as_first_coded(fit.data, fit.model.covariates))
            return replace(fit, marginalization=_first_marginalization(fit, saved["model"]))
        return replace(fit, marginalization=Marginalization(**saved["marginalization"]))


def package_versions() -> dict[str, str]:
    versions = {"pyro-contagion": __version__, "python": platform.python_version()}
    return versions | {name: _version(name) for name in _PACKAGES}


@cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # importable, but not installed under that name
        return "unknown"


def _first_backend(model: Mapping[str, Any]) -> str:
    """The back end for a fit of format version 1, which recorded none."""
    return "traced" if model["own_class"] or model["emission"]["kind"] == "own" else "compiled"


def _first_marginalization(fit: Fit, model: Mapping[str, Any]) -> Marginalization:
    """The plan of a fit from before format version 4, which recorded none.

    This is the rule that those releases worked out at each call. It must never change.
    """
    priors, n_epochs, chain = model["priors"], len(fit.profiles), "assignment" in model
    if not fit.is_exact:
        factorised = fit.settings.get("guide", "mean-field") == "mean-field"
        given = priors.get("theta", {}).get("kind") == "fixed"
        z = "mean-field" if factorised and not given else "enumerated"
    elif fit.concentration is None:
        z = "enumerated"
    else:
        z = "sampled" if chain or n_epochs > 12 else "sum"

    if model["flavor"] == "basic" or priors.get("omega", {}).get("kind") == "fixed":
        return Marginalization(z, "fixed")
    if "omega" in priors or "omega" in fit.latent:
        return Marginalization(z, "latent")
    by_gene = {name for name in fit.params if name.startswith("gene.")} - {"gene.theta.log_nu"}
    short = fit.method == "exact" and z == "sum" and n_epochs <= 8
    integrated = short and model["emission"]["kind"] == "bnb" and not by_gene
    if integrated and fit.backend == "traced" and not isinstance(fit.model, AbsentModel):
        integrated = posterior_of(fit).backend.takes_minibatches
    return Marginalization(z, "integrated" if integrated or fit.draws is not None else "totals")


def _add_floor(saved: dict[str, Any]) -> None:
    """Before format version 3, no fit had a noise floor. One this low changes no number."""
    estimates, n_epochs = saved["estimates"], len(saved["axes"]["epoch"])
    if {"strength_shares", "tau"} <= estimates.keys() and needs_floor(n_epochs, estimates["tau"]):
        estimates[FLOOR] = saved["params"][FLOOR] = np.full(n_epochs, 1e-30)
        if draws := saved.get("draws"):
            draws[FLOOR] = np.full((*next(iter(draws.values())).shape[:2], n_epochs), 1e-30)


def _labelled(values: np.ndarray, name: str, *axes: pd.Index) -> Any:
    return pd.DataFrame(values, *axes) if len(axes) == 2 else pd.Series(values, *axes, name=name)


def _counts(contents: netcdf.Contents) -> Counts:
    axes, saved = contents.description["axes"], contents.description["data"]
    libraries, epochs = axes["library"], axes["epoch"]
    offsets, symbols = saved.get("offsets"), saved.get("gene_names")
    return restore_counts(
        table=pd.DataFrame(np.asfortranarray(contents.array("counts")), axes["gene"], libraries),
        epochs=pd.Series(epochs[contents.array("library_epoch")], libraries, name="epoch"),
        timeline=pd.DataFrame(
            {"time": contents.array("time"), "condition": saved["conditions"]}, epochs
        ),
        time_unit=saved["time_unit"],
        size_factors=pd.Series(contents.array("size_factors"), libraries, name="size_factor"),
        size_factors_estimated=saved["size_factors_estimated"],
        dropped=reasons(saved["dropped"], saved["reasons"]),
        notes=saved["notes"],
        samples=frame_of(saved["samples"], libraries) if "samples" in saved else None,
        offsets=None if offsets is None else pd.DataFrame(offsets, axes["gene"], libraries),
        gene_names=None if symbols is None else frame_of(symbols, axes["gene"]).iloc[:, 0],
    )


def _own_settings(saved: Mapping[str, str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The guide, optimiser and loss that were passed, and stand-ins for those that weren't."""
    settings = {
        option: (AbsentOptimizer if option == "optimizer" else Absent)(name, option)
        for option, name in saved.items()
    }
    for option, code in given.items():
        if code is None:
            continue
        if option not in saved:
            raise InputError(f"This fit has no {option} of your own; leave out {option}.")
        if name_of(code) != saved[option]:
            raise InputError(f"The fit's {option} was {saved[option]}, not {name_of(code)}.")
        settings[option] = code
    return settings
