"""The ONE and ION know nodes only by number. A file that pdtn writes keeps the names in comments."""

import json
import re

# The 1 is the version of these comments.
MARK = "# pdtn 1:"
_NAME_COMMENT = re.compile(rf'^{MARK} node (\d+) is ("(?:[^"\\\n]|\\["\\]|\\u[0-9a-f]{{4}})*")', re.MULTILINE)


def name_comment(number: int, name: str) -> str:
    return f"{MARK} node {number} is {json.dumps(name)}"


def names_in(text: str) -> dict[str, str]:
    return (
        {number: json.loads(name, strict=False) for number, name in _NAME_COMMENT.findall(text)} if MARK in text else {}
    )


def without_zeros(name: str) -> str:
    """Node `05` is node `5`."""
    return name.lstrip("0") or "0" if name.isascii() and name.isdigit() else name
