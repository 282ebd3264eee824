"""Pair the names in a sample sheet with the libraries of a count table."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from unicodedata import normalize

from . import names

_FILE = re.compile(r"[/\\]|\.(bam|sam|cram|fastq|fq|txt|tsv|tab|rcc|counts?)\b", re.IGNORECASE)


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
