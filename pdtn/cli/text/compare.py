"""A comparison as text."""

from collections.abc import Iterator

from pdtn_emulator.common.wording import counted, table
from pdtn_emulator.jobs.compare.comparison import CompareResult
from pdtn_emulator.results.compare_words import FIRST_FIGURES, compare_words


def compare_lines(result: CompareResult) -> Iterator[str]:
    yield f"{result.scenario}: {counted(len(result.rows), 'run')}\n"
    for words in compare_words(result.groups, result.pooled, result.notes):
        if isinstance(words, str):
            yield words
        else:
            yield from table(words, next(place for place, name in enumerate(words[0]) if name in FIRST_FIGURES))
    yield f"Folder: {result.folder} (open report.html)"
