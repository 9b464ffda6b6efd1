"""Notes, warnings and errors that carry the settings they name as data.

One setting is `centre_px` in Python, `--centre-px` on the command line and “Beam centre” in the
window. So a message holds the setting itself, and each front end words it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Setting:
    """A mention of a setting, by its name in Python."""

    name: str


class Message(str):
    """Text as Python words it, which other front ends can word anew.

    An f-string keeps only the text. To add to a message, make another: `Message(first, " More.")`.

    Attributes:
        parts: Plain text and settings, in order.
        cure: Values of settings, by name, that are likely to remove the cause.
    """

    parts: tuple[str | Setting, ...]
    cure: dict[str, Any]

    def __new__(cls, *parts: str | Setting, cure: Mapping[str, Any] | None = None) -> Self:
        flat = tuple(
            piece
            for part in parts
            for piece in (part.parts if isinstance(part, Message) else (part,))
        )
        message = super().__new__(cls, _worded(flat, lambda setting: setting.name))
        message.parts, message.cure = flat, {}
        for part in parts:
            message.cure |= part.cure if isinstance(part, Message) else {}
        message.cure |= cure or {}
        return message

    def worded(self, name_of: Callable[[Setting], str]) -> str:
        """Return the text, with each setting under the name that a front end gives it."""
        return _worded(self.parts, name_of)


def _worded(parts: Iterable[str | Setting], name_of: Callable[[Setting], str]) -> str:
    return "".join(name_of(part) if isinstance(part, Setting) else part for part in parts)
