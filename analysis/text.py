"""Numbers and users' text, made fit for plots, Markdown, LaTeX and shell commands."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping

MISSING = "–"

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    # After a row's end, LaTeX would read these two as arguments of the line break.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "–": "--",
    "−": "$-$",
}


def one_line(text: object) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def for_plot(text: object, width: int = 60) -> str:
    """Wrapped, and with no `$` left to start Matplotlib's mathematics."""
    return textwrap.fill(one_line(text), width, break_on_hyphens=False).replace("$", r"\$")


def for_markdown(text: object) -> str:
    plain = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", plain)


def for_latex(text: object) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def value(given: object) -> str:
    """A hyper-parameter as one would write it in a study file."""
    if isinstance(given, bool):
        return str(given).lower()
    if not isinstance(given, float):
        return str(given)
    # A value that was typed is shown whole, and one that was sampled to three digits.
    precision = 6 if float(f"{given:.6g}") == given or 0.99 < given < 1 else 3
    if given and abs(given) < 1e-3:
        digits, power = f"{given:.{precision - 1}e}".split("e")
        return f"{digits.rstrip('0').rstrip('.')}e{int(power)}"
    return f"{given:.{precision}g}" if abs(given) < 10**precision else f"{given:.0f}"


def values(given: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={value(item)}" for key, item in given.items())


def number(given: float, form: str = ".4f") -> str:
    return format(given, form) if math.isfinite(given) else MISSING


def interval(low: float, high: float, form: str = ".4f") -> str:
    return f"{low:{form}} to {high:{form}}" if math.isfinite(low) and math.isfinite(high) else MISSING


def count(amounts: int | Iterable[int], noun: str) -> str:
    """Such as "1 seed", "1,000 tasks" or "3 to 5 seeds"."""
    listed = list(amounts) if isinstance(amounts, Iterable) else [amounts]
    low, high = min(listed), max(listed)
    return (f"{low:,} to " if low < high else "") + f"{high:,} {noun}" + "s" * (high != 1)


def shorten(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def listing(given: object) -> str:
    """A grid's values, or an Optuna range, as in a study file."""
    if isinstance(given, dict):
        return "{" + ", ".join(f"{key}: {listing(item)}" for key, item in given.items()) + "}"
    return f"[{', '.join(map(value, given))}]" if isinstance(given, list | tuple) else value(given)
