"""A folder that `fit` or `report` wrote, in this release or an earlier one, read back."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..analysis.enrichment import Enrichment
from ..analysis.selection.candidates import Selection, is_at_edge
from ..errors import InputError
from ..output.files import MANIFEST, checksum
from ..output.methods import Run
from ..output.saved import load
from ..output.tables import read_table
from ..output.verdicts import Kept, Verdict, agreement, firmness
from .console import Console

_TEXTS = ("theme", "gene_set", "description", "group", "genes", "gene_names", "reference")


class SavedRun:
    """A fit, and what its run found. Only files that still have their checksums are believed.

    Attributes:
        record: the run's JSON file; empty if there is none, or it is of another fit.
    """

    def __init__(self, file: Path, console: Console) -> None:
        self.file, self.fit, self.console = file, load(file), console
        self.record: dict[str, Any] = {}
        if not (manifest := file.with_name(MANIFEST)).exists() or file.name != "fit.nc":
            console.say(f"No {MANIFEST} goes with this fit, so no earlier verdict is kept.")
            return
        with self.reading():
            record = json.loads(manifest.read_bytes())
            if record["files"]["fit.nc"] == checksum(file):
                self.record = record
            else:
                console.warn(f"{file} has changed since its run, so no earlier verdict is kept.")

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.file.with_name(MANIFEST)} is damaged ({error!r:.80}). To go on without "
                "the run's verdicts, copy fit.nc to another folder and give that."
            ) from None

    def run(self) -> Run:
        known = {name: self.record[name] for name in Run._fields if name in self.record}
        if version := self.record.get("versions", {}).get("pyro-contagion"):
            known.setdefault("version", version)
        return Run(**known)

    def wrote(self, name: str) -> bool:
        return name in self.record.get("files", ())

    def reference(self) -> str | None:
        if "reference" in self.record or (table := self._table("contrast", 1)) is None:
            return self.record.get("reference")
        return table["reference"][0]

    def selection(self) -> Selection | None:
        if (table := self._table("selection")) is None:
            return None
        table, best = table.set_index(table.columns[0]), self.fit.model.n_themes
        shares = table.get("share", table["held_out"]).fillna(0.0)
        known = self.record.get("selection") or {  # an earlier release's
            "best": best,
            "reason": "The saved run's own report gives the reason.",
            "at_edge": is_at_edge(list(table.index), shares.idxmax(), best),
            "given_totals": False,
            "method": "",
            "rule": "reproducible" if "share" in table else "plateau",
        }
        return Selection(table=table, scores=pd.DataFrame(), **known)

    def enrichment(self) -> Enrichment | None:
        if (table := self._table("enrichment")) is None:
            return None
        table = table.drop(columns="theme_name", errors="ignore")
        if known := self.record.get("enrichment"):
            return Enrichment(table, **known | {"notes": tuple(known["notes"])})
        n_genes = int(self.fit.labels[~self.fit.labels.index.duplicated()].count())
        n_tested = int(table.groupby("theme")["theme_size"].first().sum())
        note = "These are the saved run's tests. Give --gene-sets again to list each set's genes."
        table, background = table.assign(group=table.get("group", "")), "annotated"
        if n_tested == n_genes:
            background = "all"
        return Enrichment(table, (note,), n_genes, n_tested, False, background)

    def gene_sets(self) -> Path | None:
        """The run's file of gene sets, if it is still where it was and as it was."""
        for file in self.run().inputs:
            path = Path(file["name"]).expanduser()
            if (
                file["flag"] == "--gene-sets"
                and path.is_file()
                and checksum(path) == file["sha256"]
            ):
                return path
        return None

    def kept(self) -> dict[str, Kept]:
        """The checks that need fits of their own, and so aren't run again."""
        answers = {
            key: Verdict(**answer)
            for key, answer in self.record.get("answers", {}).items()
            if key in ("comparison", "selection", "stability") and answer["answer"] != "Not run"
        }
        if (table := self._table("stability")) is not None:
            table = table.set_index(table.columns[0])
            detail = "The saved run was repeated on resampled genes and with other seeds."
            answers.setdefault("stability", firmness(table["status"], detail))
        if (agrees := self.record.get("verdicts", {}).get("agrees_with_cavi")) is not None:
            detail = (
                f"The saved run's fits by SVI and by CAVI {'agreed' if agrees else 'differed'}."
            )
            answers.setdefault("comparison", agreement(agrees, detail))
        return {
            key: Kept(one, table if key == "stability" else None) for key, one in answers.items()
        }

    def _table(self, name: str, n_rows: int | None = None) -> pd.DataFrame | None:
        path = self.file.with_name(f"{name}.tsv")
        if not self.wrote(path.name):
            return None
        if not path.is_file() or checksum(path) != self.record["files"][path.name]:
            self.console.warn(f"{path} has been changed or removed since its run, and isn't used.")
            return None
        return read_table(path, _TEXTS if name != "stability" else (), n_rows)
