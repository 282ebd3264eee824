"""The counts, the sample sheet and the results as one AnnData file."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path

import h5py
import pandas as pd

from ..inference.result import Fit
from .files import atomic
from .tables import fit_tables


def write_h5ad(fit: Fit, tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write libraries x fitted genes, with the results where `Fit.to_anndata` puts them.

    Args:
        tables: more tables for `uns["themes"]`, by name.
    """
    import anndata  # optional

    data, own = fit.data, fit_tables(fit)
    obs = pd.DataFrame({"epoch": data.epochs.astype(str), "size_factor": data.size_factors})
    obs["epoch"] = pd.Categorical(obs["epoch"], data.timeline.index.astype(str), ordered=True)
    if data.samples is not None:
        obs = pd.concat([obs, data.samples.set_axis(obs.index)], axis=1)
    var = own["labels.tsv"].drop(columns="label")
    adata = anndata.AnnData(data.table.to_numpy().T.copy(), _storable(obs), _storable(var))
    if data.offsets is not None:
        adata.layers["offsets"] = data.offsets.to_numpy().T.copy()
    fit.to_anndata(adata)
    adata.var, adata.varm["themes"] = _storable(adata.var), _storable(adata.varm["themes"])
    results = adata.uns["themes"] | {"dropped_genes": own["dropped_genes.tsv"], **tables}
    adata.uns["themes"] = {name: _storable(table) for name, table in results.items()}

    # Built in memory, as HDF5 reports a full disk in ways of its own.
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        anndata.io.write_elem(file, "/", adata, dataset_kwargs={"compression": "gzip"})
    with atomic(path) as temporary:
        temporary.write_bytes(stream.getbuffer())


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """With text as categories, and with distinct column names that HDF5 allows."""
    index = pd.Index(list(map(str, table.index)), dtype=object)
    columns: dict[str, object] = {}
    for label, column in table.items():
        name = str(label).replace("/", "_")
        while name in ("", ".", "_index", *columns):
            name += "_"
        if pd.api.types.is_numeric_dtype(column):
            columns[name] = column.array
            continue
        values = pd.Categorical(
            column if column.dtype == "category" else column.map(str, na_action="ignore")
        )
        texts = pd.Index(list(map(str, values.categories)), dtype=object)
        columns[name] = pd.Categorical.from_codes(values.codes, texts, values.ordered)
    return pd.DataFrame(columns, index)
