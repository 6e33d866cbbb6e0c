"""The error that users can fix, and help with wording it."""

import difflib
from collections.abc import Iterable


class UserError(ValueError):
    """Bad input. The message names the cause and the fix; the command line shows it without a traceback."""


class BadValue(UserError):
    """A key or value is refused. `key` lets a caller point at the line that holds it."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message if message.endswith((".", "?")) else f"{message}.")
        self.key = key


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not among `known`, and offer the nearest."""
    names = sorted(known)
    by_case = {option.casefold(): option for option in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, n=1, cutoff=0.5)
    hint = (
        f"Did you mean {by_case[nearest[0]]!r}?" if nearest else f"Choose from: {', '.join(names) or 'none'}."
    )
    return f"unknown {what} {name!r}. {hint}"
