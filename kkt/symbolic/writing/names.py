"""How a symbol is spelt: `eta_charge` is η with the superscript "charge"."""

import re
import unicodedata
from collections.abc import Iterable

from kkt.notation import escape
from kkt.symbolic.algebra.nodes import Kind, Symbol

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = {*_LOWER.split(), "upsilon", "phi", "chi", "psi", "omega", *_UPPER.split()}
_SIGNS = {"…": r"\dots ", "−": "-", "·": r"\cdot ", "²": "^2", "≤": r"\le ", "≥": r"\ge "}
_IN_TEXT = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", "<": "<", ">": ">", "|": "|"}


def spellings(symbols: Iterable[Symbol], latex: bool) -> dict[Symbol, str]:
    """Two symbols never look alike: the later one gains a number."""
    found: dict[Symbol, str] = {}
    for symbol in dict.fromkeys(symbols):
        name, number = _spelling(symbol, symbol.name, latex), 1
        while name in found.values() and not symbol.is_chosen:
            number += 1
            if latex and symbol.latex:
                name = f"{{{_spelling(symbol, symbol.name, latex)}}}^{{({number})}}"
            else:
                name = _spelling(symbol, f"{symbol.name}_{number}", latex)
        found[symbol] = name
    return found


def _spelling(symbol: Symbol, name: str, latex: bool) -> str:
    if not latex:
        return f"{name}_{symbol.side}" if symbol.side else name
    name, primes = name.rstrip("'"), name[len(name.rstrip("'")) :]
    head, *tails = [part for part in name.split("_") if part] or [name]
    if len(head) > 1 and head not in _GREEK:
        head, tails = name, []
    is_set = symbol.kind is Kind.SET and re.fullmatch("[A-KM-Z]", head)  # A script L is taken.
    base = symbol.latex or (rf"\mathcal{{{head}}}" if is_set else word(head))
    if symbol.side:
        base = rf"\{'under' if symbol.side == 'lower' else 'over'}line{{{base}}}"
    # A number above would read as a power.
    numbers = [tail for tail in tails if tail.isdigit() and not symbol.latex]
    above = ",".join(word(tail) for tail in tails if tail not in numbers) + r"\prime " * len(primes)
    base += f"^{{{above.strip()}}}" if above and not symbol.latex else ""
    return base + (f"_{{{','.join(numbers)}}}" if numbers else "")


def word(name: str) -> str:
    """A name in mathematics: a letter in italics, a Greek one by its name, any other upright."""
    if name in _GREEK:
        return f"\\{name}"
    plain = "".join(_letter(each) or escape(each) for each in name).replace("-", r"\text{-}")
    return plain if len(name) == 1 or name.isdigit() else rf"\mathrm{{{plain}}}"


def _letter(character: str) -> str | None:
    """What pdfLaTeX can set in mathematics for a character beyond ASCII."""
    if character.isascii():
        return None
    title = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    greek = title.rpartition(" ")[2].lower()
    greek = greek.title() if "CAPITAL" in title else greek
    if title.startswith("GREEK") and greek in _GREEK:
        return f"{{\\{greek}}}"
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or escape(bare) or f"[{ord(character):X}]"


def prose(text: str) -> str:
    """Words for LaTeX's text mode."""

    def spelt(character: str) -> str:
        if character in "_&%$#{}":
            return "\\" + character
        if character.isascii() and character not in _IN_TEXT:
            return character
        if character < "ÿ" and character.isalpha():
            return character
        return f"${_IN_TEXT.get(character) or _letter(character)}$"

    return "".join(map(spelt, " ".join(text.split())))
