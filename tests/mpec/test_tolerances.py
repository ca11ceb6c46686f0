import re
from pathlib import Path

from bilevel import tolerances
from kkt import convexity


def test_the_table_in_the_proofs_has_the_values_that_the_code_uses():
    page = (Path(__file__).parents[2] / "docs" / "proofs.md").read_text(encoding="utf-8")
    table = dict(re.findall(r"^\| `([A-Z_]+)` \| ([\d.e-]+) \|", page, re.MULTILINE))
    defined = vars(convexity) | vars(tolerances)
    assert len(table) > 20
    assert {name: float(value) for name, value in table.items()} == {n: defined[n] for n in table}
