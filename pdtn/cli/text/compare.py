"""A comparison as text."""

from collections.abc import Iterator

from pdtn_emulator.comparing.comparison import CompareResult
from pdtn_emulator.comparing.words import compare_words
from pdtn_emulator.wording import counted, table


def compare_lines(result: CompareResult) -> Iterator[str]:
    yield f"{result.scenario}: {counted(len(result.rows), 'run')}\n"
    for words in compare_words(result.groups, result.notes):
        yield from [words] if isinstance(words, str) else table(words, 1 + len(result.groups[0].setting))
    yield f"Folder: {result.folder} (open report.html)"
