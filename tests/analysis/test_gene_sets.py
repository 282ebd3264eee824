import gzip
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pyro_contagion as pc

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.FitWarning")

GENES = [f"Abc{n}" for n in range(12)]
SETS = {"GO:0000001": GENES[:6], "GO:0000002": GENES[4:9], "GO:0000003": GENES[2:10:2]}
NAMES = dict(zip(SETS, ["repair", "transcription, DNA-templated", "cell cycle"], strict=True))
PAIRS = [(term, gene) for term, genes in SETS.items() for gene in genes]
TERMS = {gene: [term for term in SETS if gene in SETS[term]] for gene in GENES}


def read(source, ids=GENES, names=None):
    """The sets as `enrich` saw them, with gene n alone in theme n, and its result."""
    data = pc.Counts(pd.DataFrame(9, ids, ["a", "b"]), size_factors=None, gene_names=names)
    memberships = pd.DataFrame(np.eye(len(ids)), data.table.index, GENES)
    fit = SimpleNamespace(memberships=memberships, labels=memberships.idxmax(axis=1), data=data)
    result = pc.enrich(fit, source, min_size=1)
    found = result.table.query("overlap > 0").groupby("gene_set")["theme"]
    return {term: sorted(genes) for term, genes in found}, result


def write(path, rows, form="tsv"):
    table = pd.DataFrame(rows)
    if form == "xlsx":
        table.to_excel(path := path.with_suffix(".xlsx"), header=False, index=False)
    elif form == "tsv":
        path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    else:
        sep, encoding = {"csv": (",", "utf-8-sig"), "german": (";", "cp1252")}.get(
            form, ("\t", "utf-16")
        )
        options = {"sep": sep, "encoding": encoding, "lineterminator": "\r\n"}
        table.to_csv(path, header=False, index=False, **options)
    return path


def gaf(term, gene, qualifier="involved_in"):
    n = GENES.index(gene)
    evidence = ["PMID:1", "IC", "GO:0000009", "P", "a protein", f"old{n}|YAL{n:03}C", "protein"]
    return ["DB", f"P{n:05}", gene, qualifier, term, *evidence, "taxon:1", "20200101", "DB", "", ""]


LAYOUTS = {
    "term, gene": PAIRS,
    "gene, term": [pair[::-1] for pair in PAIRS],
    "title and header": [["My annotation"], ["TERM", "GENE"], *PAIRS],
    "term, gene, name": [(term, gene, NAMES[term]) for term, gene in PAIRS],
    "term, name, gene": [(term, NAMES[term], gene) for term, gene in PAIRS],
    "BioMart": [
        ["Gene stable ID", "Gene name", "GO term name", "GO term accession", "GO domain"],
        ["ENSG0", GENES[11], "", "", ""],
        *[(f"ENSG{gene[3:]}", gene, NAMES[term], term, "process") for term, gene in PAIRS],
    ],
    "row numbers": [["", "go", "gene"], *[(i + 1, *pair) for i, pair in enumerate(PAIRS)]],
    "topGO": [(gene, ", ".join(terms)) for gene, terms in TERMS.items()],
    "a term a cell": [(gene, *terms) for gene, terms in TERMS.items()],
    "eggNOG": [
        ["#query", "evalue", "GOs", "KEGG_ko"],
        *[(gene, "1e-9", ",".join(terms) or "-", "ko:K1") for gene, terms in TERMS.items()],
    ],
    "UniProt": [(g, "; ".join(f"{NAMES[t]} [{t}]" for t in terms)) for g, terms in TERMS.items()],
    "a list of genes": [(term, NAMES[term], "/".join(genes)) for term, genes in SETS.items()],
    "GMT": [(term, NAMES[term], *genes) for term, genes in SETS.items()],
    "GMT, no descriptions": [(term, *genes) for term, genes in SETS.items()],
    "GMT, empty descriptions": [(term, "", *genes) for term, genes in SETS.items()],
    "GMT, weighted": [(term, "na", *(f"{g},1.0" for g in genes)) for term, genes in SETS.items()],
    "GAF": [
        ["!gaf-version: 2.2"],
        *[gaf(*pair) for pair in PAIRS],
        gaf("GO:0000001", GENES[11], "NOT|involved_in"),
    ],
    "GAF, no qualifiers": [gaf(*pair, "") for pair in PAIRS],
}


@pytest.mark.parametrize("form", ["tsv", "csv", "german", "unicode", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_sets(tmp_path, layout, form):
    found, result = read(write(tmp_path / "sets.txt", LAYOUTS[layout], form))
    assert found == SETS
    assert not any("were tested" in note for note in result.notes)  # no header became a set
    if "name" in layout or layout in ("BioMart", "GMT", "a list of genes"):
        assert dict(result.table[["gene_set", "description"]].to_numpy()) == NAMES


@pytest.mark.parametrize(
    "rows",
    [
        [(gene, NAMES[term]) for term, gene in PAIRS],
        [(gene, "; ".join(map(NAMES.get, terms))) for gene, terms in TERMS.items()],
        [(gene, *map(NAMES.get, terms)) for gene, terms in TERMS.items()],
        [("H", NAMES[term], gene, f"ENSG{gene[3:]}", 0.5) for term, gene in PAIRS],
    ],
)
def test_terms_may_be_words_with_commas(tmp_path, rows):
    found, _ = read(write(tmp_path / "sets.txt", rows))
    assert found == {NAMES[term]: genes for term, genes in SETS.items()}


def test_names_that_end_alike_are_not_lists(tmp_path):
    rows = [(gene, f"process {n % 3}, DNA-templated") for n, gene in enumerate(GENES)]
    assert set(read(write(tmp_path / "sets.txt", rows))[0]) == {term for _, term in rows}


@pytest.mark.parametrize("mark", [",", ", ", " ", "|"])
def test_lists_of_other_ids_are_split(tmp_path, mark):
    rows = [(gene, mark.join(terms).replace("GO:", "map")) for gene, terms in TERMS.items()]
    found, _ = read(write(tmp_path / "sets.txt", rows))
    assert found == {term.replace("GO:", "map"): genes for term, genes in SETS.items()}


def test_a_space_may_part_a_gene_from_its_terms(tmp_path):
    rows = [[f"{gene} {','.join(terms)}"] for gene, terms in TERMS.items() if terms]
    assert read(write(tmp_path / "sets.txt", rows))[0] == SETS


def test_numbers_beside_entrez_ids_are_not_genes(tmp_path):
    rows = [(i + 1, term, GENES.index(gene) + 1) for i, (term, gene) in enumerate(PAIRS)]
    ids = [str(n + 1) for n in range(12)]
    assert read(write(tmp_path / "sets.txt", [("term", "gene"), *rows]), ids)[0] == SETS


def test_a_data_frame():
    table = pd.DataFrame(PAIRS, columns=["term", "gene"])
    assert read(table)[0] == read(table.set_index("gene"))[0] == SETS


@pytest.mark.parametrize("spelling", ["P{:05}", "Abc{}", "YAL{:03}C"])
def test_gaf_matches_by_id_symbol_or_synonym_and_says_what_it_left_out(tmp_path, spelling):
    path = write(tmp_path / "go.gaf.gz", LAYOUTS["GAF"])
    path.write_bytes(gzip.compress(path.read_bytes()))
    found, result = read(path, [spelling.format(n) for n in range(12)])
    assert found == SETS
    assert "1 annotation qualified by NOT" in repr(result)
    assert "not propagated" in repr(result)


@pytest.mark.parametrize("member", ["Abc{}", "ABC{}", "ENSG{:011}", "ENSG{0:011}.9|Abc{0}"])
@pytest.mark.parametrize("gene", ["ENSG{0:011}.2|Abc{0}", "Abc{0}|ENSG{0:011}"])
def test_ids_joined_to_symbols_match_by_either_part(gene, member):
    sets = {term: [member.format(GENES.index(g)) for g in genes] for term, genes in SETS.items()}
    assert read(sets, [gene.format(n) for n in range(12)])[0] == SETS


def test_joined_members_match_plain_ids():
    assert read({term: [f"X{g}|{g}" for g in genes] for term, genes in SETS.items()})[0] == SETS


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[gene] for gene in GENES], "one column"),
        ([(term, f"other{gene}") for term, gene in PAIRS], "No ids match.*'otherAbc8'"),
        ([list(SETS), *np.reshape(GENES, (4, 3))], "Every column holds genes"),
        ([(gene, n % 2, n // 6) for n, gene in enumerate(GENES)], "heading 'term'"),
    ],
)
def test_what_is_not_annotation_is_refused_with_the_cause(tmp_path, rows, message):
    with pytest.raises(pc.InputError, match=rf"sets\.txt.*{message}"):
        read(write(tmp_path / "sets.txt", rows))
