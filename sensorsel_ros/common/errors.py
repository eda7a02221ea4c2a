"""The exceptions that users see, and helpers for their messages."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

# Fuzzy matching is slow, so a suggestion looks at only so many choices, and characters of a word.
_MAX_COMPARED_CHOICES = 2000
_MAX_COMPARED_LENGTH = 100


class InputError(ValueError):
    """A file, argument or request is invalid. The message says where, and how to fix it."""


class InfeasibleError(InputError):
    """No schedule meets the limits. The message names the limits that conflict."""


class UndecidedError(InputError):
    """Time ran out before a schedule was found or ruled out."""


class RejectedError(ValueError):
    """One message is unusable. `cause` is the short name under which it is counted."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def listing(names: Iterable[str], most: int = 20) -> str:
    """Join names with commas. A list of over `most` names is cut short with an ellipsis."""
    shown = list(islice(names, most + 1))
    ellipsis = ", ..." if len(shown) > most else ""
    return ", ".join(shown[:most]) + ellipsis


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a hint for a misspelt word: the closest choice, or else a list of the choices."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known[:_MAX_COMPARED_CHOICES]}
    closest = get_close_matches(word.lower()[:_MAX_COMPARED_LENGTH], by_lower_case, n=1)
    if closest:
        return f"did you mean '{by_lower_case[closest[0]]}'?"
    return f"use one of: {listing(known)}"
