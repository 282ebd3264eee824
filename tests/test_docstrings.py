"""The public docstrings, from which the API reference is made."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pytest

import pyro_contagion as pc


def public(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{name}.")
        else:
            yield prefix + name, value


PUBLIC = dict(public(pc))
EXAMPLES = [
    test
    for name, value in PUBLIC.items()
    for test in doctest.DocTestFinder().find(value, name, globs={})
    if test.examples
]


@pytest.fixture(scope="module")
def names():
    """What an example may use without making it."""
    data = pc.simulate(pc.DiBNB(3), n_genes=300, n_epochs=6, replicates=3).data
    return {"pc": pc, "np": np, "pd": pd, "data": data, "fit": pc.fit(pc.DiBNB(3), data, "exact")}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_prints_what_it_says(example, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = dict(names)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    with pyro.get_param_store().scope():
        failed = runner.run(example, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)


def lacks(function):
    """The sections that a function's docstring should have and doesn't."""
    text = inspect.getdoc(function) or ""
    gives_nothing = inspect.signature(function).return_annotation in (None, "None")
    if not (gives_nothing or "\nReturns:\n" in text or "\nYields:\n" in text):
        yield "Returns:"
    if ">>> " not in text.partition("\nExamples:\n")[2]:
        yield "Examples:"


def test_every_public_function_says_what_it_returns_and_has_an_example():
    functions = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
    assert {"fit", "plot.themes", "baselines.kmeans"} <= set(functions)
    missing = {name: gaps for name, value in functions.items() if (gaps := list(lacks(value)))}
    assert missing == {}
