"""A model as plain values, and back. Nothing named in a file is ever imported.

A saved fit names a user's own code but doesn't hold it, so that code loads as a stand-in.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyro.distributions
import torch
from pyro.optim import PyroOptim
from torch.distributions import Distribution

from ..errors import InputError
from . import stock_priors
from .model import DiBNB, DiNB, DiP, MixedMembership, is_stock, overridden
from .parts.assignments import Independent, Sticky
from .parts.base import Part
from .parts.emissions import Emission, NegativeBinomial, Poisson
from .parts.replicates import BetaNegativeBinomial
from .priors import is_fixed


class Absent:
    """Stands for a function or object, and says how to restore it when it is used.

    Args:
        name: the name of the function, or of the object's class.
        argument: the argument of `load` that restores it.
    """

    def __init__(self, name: str, argument: str) -> None:
        self._name, self._argument = name, argument

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"This needs code of your own ({self._name}), which a saved fit doesn't hold. Load "
            f"the fit with it: load(path, {self._argument}=...)."
        )

    def __repr__(self) -> str:
        return f"<{self._name}, not loaded>"


class AbsentOptimizer(Absent, PyroOptim):
    pass


class AbsentEmission(Absent, Emission):
    def distribution(self, *args: Any, **parameters: Any) -> NoReturn:
        self()


class AbsentModel(MixedMembership):
    """A model whose settings can be read, but which can't be run."""

    _description: Mapping[str, Any]
    _missing: Absent

    def _spec(self) -> NoReturn:  # every use of a model on counts starts here
        self._missing()

    def __repr__(self) -> str:
        return (
            f"{self._description['class']}(n_themes={self.n_themes}, flavor={self.flavor!r}, "
            f"not loaded: {self._missing._name})"
        )


def name_of(code: Any) -> str:
    """The name under which a function, or an instance of a class, is recorded."""
    if isinstance(code, Absent):
        return code._name
    if isinstance(code, PyroOptim):
        code = code.pt_optim_constructor
    code = getattr(code, "func", code)  # inside functools.partial
    return getattr(code, "__name__", type(code).__name__)


#: The distributions that a file may name, with the arguments that define them.
DISTRIBUTIONS = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Chi2": ("df",),
    "Dirichlet": ("concentration",),
    "Exponential": ("rate",),
    "FisherSnedecor": ("df1", "df2"),
    "Gamma": ("concentration", "rate"),
    "Gumbel": ("loc", "scale"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "Independent": ("base_dist", "reinterpreted_batch_ndims"),
    "InverseGamma": ("concentration", "rate"),
    "Kumaraswamy": ("concentration1", "concentration0"),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "LogisticNormal": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "Pareto": ("scale", "alpha"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}
_LIBRARIES = {"pyro": pyro.distributions, "torch": torch.distributions}
_CLASSES = {"DiP": DiP, "DiNB": DiNB, "DiBNB": DiBNB, "MixedMembership": MixedMembership}
_STOCK_PRIORS = {name: getattr(stock_priors, name) for name in stock_priors.__all__}
_BESIDE_THE_POINT = ("class", "alpha", "subsample_size", "priors")


def describe_model(model: MixedMembership) -> dict[str, Any]:
    if isinstance(model, AbsentModel):
        return dict(model._description)
    return {
        "class": type(model).__name__,
        "own_class": type(model) not in _CLASSES.values(),
        "n_themes": model.n_themes,
        "flavor": model.flavor,
        "emission": _describe_emission(model.emission),
        "alpha": model.alpha,
        "reference": model.reference,
        "subsample_size": model.subsample_size,
        "priors": {site: _describe_prior(prior) for site, prior in model.priors.items()},
    } | {key: value for key, value in _describe_parts(model).items() if value}


def outline(model: MixedMembership) -> tuple[Any, ...]:
    """What two models must share to be the same one, as far as can be told without data."""
    found = describe_model(model)
    own = found["class"] if found["own_class"] else None
    kept = {key: value for key, value in found.items() if key not in _BESIDE_THE_POINT}
    return kept, own, set(model.priors)


def differences(model: MixedMembership, other: MixedMembership) -> list[str]:
    """How two models differ, each as "n_themes was 3, not 4"."""
    return list(_differences(describe_model(model), describe_model(other), ""))


def differing_priors(model: MixedMembership, other: MixedMembership) -> list[str]:
    """The sites on which two models have different priors, or only one has any."""
    ours, theirs = (describe_model(one)["priors"] for one in (model, other))
    return [n for n in ours | theirs if any(_differences(ours.get(n), theirs.get(n), n))]


def _describe_parts(model: MixedMembership) -> dict[str, Any]:
    assignment: Any = None if type(model.assignment) is Independent else _own(model.assignment)
    if type(model.assignment) is Sticky and is_stock(model.assignment):
        assignment = {"kind": "sticky"}
    return {
        "assignment": assignment,
        "terms": [_own(term) for term in model.terms],
        "covariates": list(model.covariates),
        "replaced": [name for name in overridden(model) if name in vars(model)],
    }


def _own(part: Part) -> dict[str, Any]:
    return {"kind": "own", "name": name_of(part), "parameters": sorted(part.parameters)}


def _describe_emission(emission: Emission) -> dict[str, Any]:
    if not is_stock(emission):
        return _own(emission)
    if type(emission) is Poisson:
        return {"kind": "poisson"}
    if type(emission) is BetaNegativeBinomial:
        return {"kind": "bnb"}
    return {"kind": "nb", "dispersion": "theme", **emission._options()}


def _describe_prior(prior: Any) -> dict[str, Any]:
    if is_fixed(prior):
        return {"kind": "fixed", "value": prior}
    own, name = {"kind": "own", "name": name_of(prior)}, type(prior).__name__
    if _STOCK_PRIORS.get(name) is type(prior):
        given = {
            key: _describe_prior(value) if isinstance(value, Distribution) else value
            for key, value in prior.arguments().items()
        }
        if "genes" in given:  # as pairs, since their order is that of the themes
            given["genes"] = [list(pair) for pair in given["genes"].items()]
        inner = [value for value in given.values() if isinstance(value, dict)]
        whole = all(value["kind"] != "own" for value in inner)
        return {"kind": "stock", "name": name, "arguments": given} if whole else own
    homes = [key for key, home in _LIBRARIES.items() if getattr(home, name, None) is type(prior)]
    if name not in DISTRIBUTIONS or not homes:
        return own
    arguments = {key: getattr(prior, key) for key in DISTRIBUTIONS[name]}
    if name == "Independent":
        arguments["base_dist"] = _describe_prior(prior.base_dist)
        if arguments["base_dist"]["kind"] == "own":
            return arguments["base_dist"]
    else:
        arguments = {key: value.detach().cpu().numpy() for key, value in arguments.items()}
    return {
        "kind": "distribution",
        "library": homes[0],
        "name": name,
        "arguments": arguments,
        "batch_shape": list(prior.batch_shape),
    }


def restore_model(saved: Mapping[str, Any], given: MixedMembership | None) -> MixedMembership:
    """The model that `saved` describes: `given` if it matches, or else one built anew."""
    if given is not None:
        if not isinstance(given, MixedMembership):
            raise InputError(f"model must be the model that was fitted, not {given!r:.60}.")
        if differences := list(_differences(saved, describe_model(given), "")):
            raise InputError(f"model is not the one that was fitted: {'; '.join(differences[:4])}.")
        return given

    priors = {site: _restore_prior(prior) for site, prior in saved["priors"].items()}
    emission = _restore_emission(saved["emission"])
    missing = [f"the class {saved['class']}"] if saved["own_class"] else []
    missing += [f"the emission {name_of(emission)}"] if isinstance(emission, Absent) else []
    missing += [
        f"the prior {name_of(prior)} on {site}"
        for site, prior in priors.items()
        if isinstance(prior, Absent)
    ]
    assignment = saved.get("assignment", {})
    missing += [f"the assignment {assignment['name']}"] if "name" in assignment else []
    missing += [f"the term {term['name']}" for term in saved.get("terms", ())]
    missing += [f"the instance's own {name}" for name in saved.get("replaced", ())]
    kind = AbsentModel if missing else _CLASSES[saved["class"]]
    model: MixedMembership = object.__new__(kind)
    MixedMembership.__init__(
        model,
        saved["n_themes"],
        saved["flavor"],
        emission,
        {} if missing else priors,
        alpha=saved["alpha"],
        reference=None if saved["flavor"] == "basic" else saved["reference"],
        subsample_size=saved["subsample_size"],
        assignment=Sticky() if assignment.get("kind") == "sticky" else None,
        covariates=saved.get("covariates"),
    )
    model.priors = priors  # the constructor rescales a simplex, which can change its last bit
    if isinstance(model, AbsentModel):
        model._description, model._missing = saved, Absent(", ".join(missing), "model")
    return model


def _restore_emission(saved: Mapping[str, Any]) -> Emission:
    if saved["kind"] == "own":
        return AbsentEmission(saved["name"], "model")
    if saved["kind"] == "poisson":
        return Poisson()
    if saved["kind"] == "bnb":
        return BetaNegativeBinomial()
    return NegativeBinomial(saved["dispersion"], saved.get("amplitude", "theme"))


def _restore_prior(saved: Mapping[str, Any]) -> Any:
    if saved["kind"] == "fixed":
        return saved["value"]
    if saved["kind"] == "own":
        return Absent(saved["name"], "model")
    name, arguments = saved["name"], saved["arguments"]
    if saved["kind"] == "stock":
        given = {n: _restore_prior(v) if isinstance(v, dict) else v for n, v in arguments.items()}
        if "genes" in given:
            given["genes"] = dict(given["genes"])
        return _STOCK_PRIORS[name](**given)
    values = [arguments[key] for key in DISTRIBUTIONS[name]]
    kind = getattr(_LIBRARIES[saved["library"]], name)
    if name == "Independent":
        return kind(_restore_prior(values[0]), values[1])
    prior, shape = kind(*map(torch.as_tensor, values)), torch.Size(saved["batch_shape"])
    return prior if prior.batch_shape == shape else prior.expand(shape)


def _differences(saved: Any, given: Any, where: str) -> Iterator[str]:
    if isinstance(saved, Mapping) and isinstance(given, Mapping):
        if _title(saved) != _title(given):
            yield f"{where} was {_title(saved)}, not {_title(given)}"
            return
        for key in {**saved, **given}:
            yield from _differences(saved.get(key), given.get(key), f"{where}.{key}".lstrip("."))
    elif isinstance(saved, np.ndarray | pd.Series | pd.DataFrame):
        # Values computed again on another machine may differ in their last bits.
        same = np.shape(saved) == np.shape(given) and np.allclose(saved, given, 1e-6, 0.0)
        if not same or (hasattr(saved, "index") and not saved.index.equals(_index(given))):
            yield f"{where} had other values"
    elif isinstance(given, np.ndarray | pd.Series | pd.DataFrame) or saved != given:
        yield f"{where} was {_title(saved)}, not {_title(given)}"


def _index(value: Any) -> pd.Index | None:
    return getattr(value, "index", None)


def _title(part: Any) -> str:
    if not isinstance(part, Mapping):
        return "absent" if part is None else repr(part)
    if "kind" not in part:
        return ""
    return f"your own {part['name']}" if part["kind"] == "own" else part.get("name", part["kind"])
