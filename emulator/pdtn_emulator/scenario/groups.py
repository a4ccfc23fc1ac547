"""Groups of nodes, and finding the nodes that a name or a list of names stands for."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest
from pdtn_emulator.scenario.document import Document
from pdtn_emulator.scenario.model import ScenarioFile


class Groups:
    """A scenario's own groups, over those that its sources bring, such as `stations`. A node's name means the node."""

    def __init__(
        self, document: Document, file: ScenarioFile, nodes: set[str], of_sources: Mapping[str, list[str]]
    ) -> None:
        self.nodes = nodes
        self._members = dict(of_sources)
        for name, written in file.groups.items():
            with document.at("groups", name):
                if name in nodes:
                    raise InputError(f"the group {name!r} has the name of a node")
                self._members[name] = self._matching([written] if isinstance(written, str) else written)

    def _matching(self, words: Sequence[str]) -> list[str]:
        found: list[str] = []
        for word in words:
            is_pattern = word not in self.nodes and word not in self._members and any(sign in word for sign in "*?[")
            own = sorted(node for node in self.nodes if fnmatchcase(node, word)) if is_pattern else self.of(word)
            if not own:
                raise InputError(f"no node matches {word!r}")
            found += own
        return list(dict.fromkeys(found))

    def of(self, written: str | Sequence[str]) -> list[str]:
        """Each node once, in the order written."""
        found: list[str] = []
        for name in [written] if isinstance(written, str) else written:
            if name not in self.nodes and name not in self._members:
                hint = nearest(name, [*self.nodes, *self._members])
                raise InputError(f"no link or contact has the node {name!r}{hint}")
            found += [name] if name in self.nodes else self._members[name]
        return list(dict.fromkeys(found))
