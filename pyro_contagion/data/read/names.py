"""What the name of a column, row or file says, and which names are those of one library."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from unicodedata import normalize

from . import names

_FILE = re.compile(r"[/\\]|\.(bam|sam|cram|fastq|fq|txt|tsv|tab|rcc|counts?)\b", re.IGNORECASE)


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_IDS = _set(
    "gene genes geneid genename id ids name names symbol feature features featureid tag tags "
    "transcript target tracking locus orf probe ensembl entrez entrezid entrezgene accession "
    "identifier ref rownames row mirna sequence"
)
_ANNOTATIONS = _IDS | _set(
    "length len width size bp kb start end stop strand chr chrom chromosome seqname seqnames "
    "contig position pos gc exons tss biotype type description coverage isopct total sum mean "
    "average median basemean logfc fc pvalue pval padj fdr qvalue index class codeclass"
)
_QUALIFIERS = _set(
    "effective eff exon exonic cds tx union merged content percent percentage pct of n num number "
    "in s ncbi hgnc mgi code tax version stable grand count counts reads site"
)
_NORMALISED = _set("tpm fpkm rpkm cpm rpm vst rlog")
_COUNTS = re.compile(r"(num|expected|est|estimated|raw|read|tag)?(counts?|reads)|freq(uency)?")
_SUMMARY = re.compile(
    r"__\w.*|(n[_ ])?(no[_ ]?feature|ambiguous|unmapped|multimapping)|too_low_aqual|not_aligned"
    r"|alignment_not_unique|unassigned(_\w+)?|(grand |sub)?totals?( counts| reads)?:?|sum:?",
    re.IGNORECASE,
)
_ATTRIBUTES = _set(
    "time timepoint replicate rep sample samples library group condition treatment batch lane date "
    "run fov fields density owner rlf scanner cartridge comments genotype strain tissue sex donor"
)
_FAILED_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[-+]?inf(inity)?|[<>~].*|[-?]", re.IGNORECASE)
_FILE_ENDINGS = re.compile(
    r"([._-]?readspergene|[._-](gz|bz2|xz|txt|tsv|csv|tab|out|xlsx?|ods|sf|results|genes|isoforms"
    r"|counts?|htseq|featurecounts|bam|sam|cram|sorted|aligned|sortedbycoord|rna_seq"
    r"|augmented_star_gene|star_gene))+$",
    re.IGNORECASE,
)


def _tokens(name: str) -> list[str]:
    # Words, split also where camelCase has a hump.
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).casefold())


def _made_of(name: str, keywords: frozenset[str]) -> bool:
    tokens = set(_tokens(name))
    return bool(tokens & keywords) and tokens <= keywords | _QUALIFIERS


def is_id_column(name: str) -> bool:
    """Such as "gene_id" or "Tag_Sequence"."""
    return _made_of(name, _IDS)


def is_annotation(name: str) -> bool:
    """Whether a column describes genes, even if it holds numbers: "Length", "GC content"."""
    if is_count_column(name):
        return False
    folded = name.casefold()
    is_length = "length" in folded and not re.search(r"\d", name)
    is_statistic = re.fullmatch(r"log2?.?(fc|fold.?change)|(adj.?)?p.?val(ue)?", folded)
    return is_length or bool(is_statistic) or _made_of(name, _ANNOTATIONS)


def is_normalised(name: str) -> bool:
    """Such as "TPM" or "liver_FPKM"."""
    return not _NORMALISED.isdisjoint(_tokens(name))


def is_count_column(name: str) -> bool:
    """Whether a column is named for what it holds ("NumReads") and not for its library."""
    return _COUNTS.fullmatch("".join(_tokens(name))) is not None


def is_library_column(name: str) -> bool:
    """Such as "sample" or "Library ID"."""
    return _made_of(name, _IDS | {"sample", "samples", "library", "libraries"}) and (
        not is_id_column(name)
    )


def is_design_column(name: str) -> bool:
    """Such as "replicate", "condition" or the "variable" of a melted table."""
    return _made_of(name, _ATTRIBUTES | {"variable", "key", "barcode", "cell", "subject"})


def is_factor(name: str) -> bool:
    """Whether an SDRF file gives a column as one of the experiment's variables."""
    return fold(name).startswith("factorvalue")


def describes_libraries(label: str) -> bool:
    """Whether a row is about the libraries, as "Run Date" and "Lane ID" are, and no gene."""
    words = re.split(r"[\s_.:]+", label.casefold())
    return not _ATTRIBUTES.isdisjoint(words) and not re.search(r"\d", label)


def is_corner(name: str) -> bool:
    """Whether a cell could head the ids."""
    return not name or is_id_column(name)


def is_failed_number(cell: str) -> bool:
    """Such as "#DIV/0!" or "<5"."""
    return _FAILED_NUMBER.fullmatch(cell) is not None


def is_transcript_column(name: str) -> bool:
    """Such as "transcript_id" or "tx"."""
    return fold(name) in ("transcript", "transcriptid", "tx", "txid", "txname", "isoform")


def declared_by(headings: list[str]) -> str | None:
    """What the headings say their values are: "counts" or "normalised"."""
    if all(map(is_normalised, headings)):
        return "normalised"
    return "counts" if all(map(is_count_column, headings)) else None


def fold(name: object) -> str:
    """A heading without letter case and punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def is_summary_row(name: str) -> bool:
    """Such as "__no_feature", "N_unmapped" or "Total"."""
    return _SUMMARY.fullmatch(name) is not None


def without_endings(name: str) -> str:
    """A file's name without what tools and formats append to it."""
    return _FILE_ENDINGS.sub("", name)


def library_of_file(path: Path) -> str:
    """Name a one-library file's library: after the file, or its folder if the name is a tool's."""
    stem = without_endings(path.name)
    if stem.casefold() in ("", "quant", "abundance", "count", "counts"):
        return path.absolute().parent.name or path.name
    return stem


def loose(name: str) -> str:
    """A library's name without what tools add or change: folders, endings, case, punctuation."""
    stem = without_endings(re.split(r"[/\\]", name)[-1]).casefold()
    # R puts an X before a name that starts with a digit.
    return re.sub(r"(_|[^\w+])+", "_", re.sub(r"^x(?=\d)", "", normalize("NFKC", stem)))


def pair_names(listed: Iterable[str], libraries: Iterable[str], by_words: bool) -> dict[str, str]:
    """Map the table's names to the sheet's: exactly, then loosely where that leaves no doubt."""
    wanted, libraries = set(listed) - {""}, list(libraries)
    pairs = {name: name for name in libraries if name in wanted}

    def unique_by_key(group: Iterable[str]) -> dict[str, str]:
        keyed = [(names.loose(name), name) for name in group if name not in pairs]
        repeats = Counter(key for key, _ in keyed)
        return {key: name for key, name in keyed if key and repeats[key] == 1}

    ours, theirs = unique_by_key(libraries), unique_by_key(wanted)
    pairs |= {name: theirs[key] for key, name in ours.items() if key in theirs}
    if by_words and len(pairs) < len(wanted):
        # Where other names match whole, "b_input" is not "b"; but a file's name may be.
        left = [
            name for name in libraries if name not in pairs and (not pairs or _FILE.search(name))
        ]
        rest = wanted - set(pairs.values())
        found = _by_words(wanted, left)
        # A short number turns up in names by chance.
        if len(found) == len(rest) or not any(re.fullmatch(r"\d{1,3}", name) for name in rest):
            pairs |= {library: name for library, name in found.items() if name in rest}
    return pairs


def _by_words(wanted: set[str], libraries: list[str]) -> dict[str, str]:
    """Pair each name with the one library that has it as whole words, as in aln/X_k1_trim.bam."""
    by_words = defaultdict(list)
    for name in wanted:
        by_words[_words(name)].append(name)
    lengths = {len(words) for words in by_words} - {0}
    homes = defaultdict(list)
    for library in libraries:
        words = _words(library)
        spans = [
            (i, i + n)
            for n in lengths
            for i in range(len(words) - n + 1)
            if words[i : i + n] in by_words
        ]
        # Within wt_1_b, wt_1 is no name of its own.
        held = {
            name
            for start, stop in spans
            if not any(a <= start and stop <= b and b - a > stop - start for a, b in spans)
            for name in by_words[words[start:stop]]
        }
        for name in held:
            homes[name].append(library if len(held) == 1 else None)
    return {found[0]: name for name, found in homes.items() if len(found) == 1 and found[0]}


def _words(name: str) -> tuple[str, ...]:
    # STAR appends its endings without a break; the point in 0.5h is no break either.
    text = re.sub(r"(aligned\.|readspergene)", r" \1", normalize("NFKC", name).casefold())
    return tuple(re.findall(r"(?:[^\W_]|\+|(?<=\d)\.(?=\d+[a-z]))+", text))
