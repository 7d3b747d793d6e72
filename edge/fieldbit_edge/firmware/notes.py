"""The little that a board must remember through a reset or a deep sleep."""

import json

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

FILE, DRAFT = "notes.v1", "notes.new"


class Notes:
    """`kept` is changed freely in RAM, and reaches the flash only with `save`."""

    def __init__(self, files: "Any") -> None:
        self._files = files
        self.kept: "dict[str, Any]" = {}
        try:
            self.kept.update(self._stored())
        except (OSError, ValueError, TypeError):
            pass

    def _stored(self) -> "Any":
        size = self._files.size(FILE)
        return json.loads(self._files.read(FILE, 0, size)) if size else {}

    def count(self, name: str) -> int:
        self.kept[name] = self.kept.get(name, 0) + 1
        return self.kept[name]

    def save(self) -> bool:
        """False if the disk is full or failing."""
        text = json.dumps(self.kept).encode()
        try:  # the sizes first, since a small heap hardly holds them twice
            if self._files.size(FILE) == len(text) and self._stored() == self.kept:
                return True
        except (OSError, ValueError):
            pass
        try:
            self._files.remove(DRAFT)
            self._files.append(DRAFT, [text])
            self._files.rename(DRAFT, FILE)
        except OSError:
            return False
        return True
