import csv
import re

import numpy as np
import pandas as pd
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pyro_contagion as pc
from pyro_contagion.analysis.gene_summaries import place_genes
from pyro_contagion.output.tables import fit_tables, write_table


def rows(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.reader(stream, delimiter="\t"))


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.text("=+-@' \t\r\n\",aé1", min_size=1, max_size=6))
@example("=SUM(A1)")
@example("'=already")
def test_text_is_never_a_formula_and_can_be_recovered(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "table.tsv"
    write_table(pd.DataFrame({text: [text]}, pd.Index([text], name="gene")), path)
    (_, header), (gene, cell) = rows(path)
    assert header == gene == cell
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))
    assert re.sub(r"^'(?='*\s*[=+\-@])", "", cell) == text  # the recipe in the docs


def test_numbers_stay_numbers_and_missing_values_are_empty(tmp_path):
    table = pd.DataFrame({"a": [-0.25, np.nan], "b": [None, "x"]}, pd.Index([-5, 10**12], name="t"))
    write_table(table, tmp_path / "table.tsv")
    assert rows(tmp_path / "table.tsv") == [
        ["t", "a", "b"],
        ["-5", "-0.25", ""],
        ["1000000000000", "", "x"],
    ]


def test_a_gene_without_counts_has_a_row_and_no_label():
    table = pc.simulate(pc.DiP(2), 40, 4).data.table.copy()
    table.iloc[0] = 0
    fit = pc.fit(pc.DiP(2), pc.Counts(table), "cavi", n_starts=1)
    labels = fit_tables(fit, place_genes(fit, None))["labels"]
    assert labels.iloc[0].isna().all()
    assert labels["membership"][1:].equals(fit.memberships.max(axis=1)[1:])
