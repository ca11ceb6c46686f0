"""An AUX file, which says what belongs to the follower. The formats are those of MibS."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from bilevel.errors import InputError
from bilevel.mpec.instances.lines import Word, lines_of

_KEYS = {key: key for key in ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB", "@MPS", "@LP", "@NAME")}
_KEYS |= {"@NUMVARS": "N", "@NUMCONSTRS": "M", "@NUMCONSTR": "M", "@NUMCONSTS": "M"}
_SECTION = re.compile(r"@(VAR|CONSTR|CONST)S?(BEGIN|END)")


@dataclass(frozen=True)
class Auxiliary:
    """Attributes:
    columns, rows: the follower's, each a name or else an index from 0.
    by_name: they came from sections with @, where a number too is a name.
    costs, sense: its objective, in the order of `columns`; 1 to minimise and −1 to maximise.
    interdiction_costs, budget: if the leader's part is given here, and not in the MPS file.
    program_file: the name of the MPS file, if it is given.
    """

    file: Path
    columns: list[Word]
    rows: list[Word]
    by_name: bool
    costs: list[float]
    sense: int
    interdiction_costs: list[float]
    budget: float | None
    program_file: Word | None


def read_auxiliary(file: Path) -> Auxiliary:
    values, by_name = _values_by_key(file)
    for key in ("N", "M", "OS", "IB", "@MPS"):
        if len(values[key]) > 1:
            raise values[key][1].error(f"{key} is given twice")
    for word in values["@LP"]:
        raise word.error("LP files are not read; save the problem as MPS, and name it under @MPS")
    columns, rows = values["LC"], values["LR"]
    if not columns:
        raise InputError(f"{file} lists no variable of the follower, by LC or after @VARSBEGIN")
    for key, listed, what in (("N", columns, "variables"), ("M", rows, "constraints")):
        for count in values[key]:
            if count.number() != len(listed):
                raise count.error(
                    f"the follower has {count.text} {what}, but {len(listed)} are listed"
                )
    for key in ("LO", "IC") if values["IC"] or values["IB"] else ("LO",):
        if len(values[key]) != len(columns):
            raise InputError(f"{file} has {len(values[key])} {key} for {len(columns)} variables")
    if values["IC"] and not values["IB"]:
        raise InputError(f"{file} has interdiction costs, IC, but no budget, IB")
    if not (values["OS"] or by_name):
        raise InputError(f"{file} has no OS: 1 if the follower minimises, or -1 if it maximises")
    for sense in values["OS"]:
        if sense.number() not in (1, -1):
            raise sense.error(f"OS is 1 to minimise or -1 to maximise, not {sense.text}")
    return Auxiliary(
        file,
        columns,
        rows,
        by_name,
        [word.number() for word in values["LO"]],
        next((int(word.number()) for word in values["OS"]), 1),
        [word.number() for word in values["IC"]],
        next((word.number() for word in values["IB"]), None),
        next(iter(values["@MPS"]), None),
    )


def _values_by_key(file: Path) -> tuple[dict[str, list[Word]], bool]:
    """The sections with @ come out as LC, LO and LR. Also whether there was one."""
    values: dict[str, list[Word]] = defaultdict(list)
    by_name, section, waiting = False, None, None
    for words, _ in lines_of(file, ("#", "*")):
        while words:
            word, key = words[0], words[0].text.upper()
            if waiting is not None and not key.startswith("@"):
                name = _KEYS[waiting.text.upper()]
                taken = len(words) if name.startswith("@") else 1  # A file's name may have spaces.
                values[name].append(word._replace(text=" ".join(w.text for w in words[:taken])))
                words, waiting = words[taken:], None
                continue
            if waiting is not None and waiting.text.upper() != "@NAME":
                raise waiting.error(f"{waiting.text} has no value")
            waiting, words = None, words[1:]
            if mark := _SECTION.fullmatch(key):
                by_name, section = True, mark[1] if mark[2] == "BEGIN" else None
            elif key in _KEYS and (section is None or key.startswith("@")):
                section, waiting = None, word
            elif section is None or key.startswith("@"):
                raise word.error(f"'{word.text}' is not a key of an AUX file")
            elif section != "VAR":
                values["LR"].append(word)
            elif not words:
                raise word.error(f"'{word.text}' has no coefficient in the follower's objective")
            else:
                values["LC"].append(word)
                values["LO"].append(words.pop(0))
    if waiting is not None and waiting.text.upper() != "@NAME":
        raise waiting.error(f"{waiting.text} has no value")
    return values, by_name
