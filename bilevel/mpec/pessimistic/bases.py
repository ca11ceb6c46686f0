"""Only basic solutions: a pessimistic leader cannot count on the middle of a tie.

Every decision has an optimal basis, and any one answer per decision gives a bound. With a binary
for each limit, a basis is a count: as many limits are chosen as there are degrees of freedom.
"""

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.bounds.rules import loosened
from bilevel.mpec.reduced.form_model import FormModel
from bilevel.tolerances import LARGEST_SAFE_M, POSITIVE, RANK
from kkt.algebra.polynomial import Poly, constant, difference, scaled, single, total
from kkt.algebra.program import Program, Relation


def add_basis(program: Program, model: FormModel) -> None:
    """In place of the form's pairs, where they have proven Ms. Nothing, if a slack has none."""
    form, columns = model.form, program.columns
    if not np.isfinite(form.up - form.down).all():
        return
    is_free = form.down < form.up
    limits = [(slack, model.multipliers.get(row, {})) for row, slack in model.slacks.items()]
    for at in np.flatnonzero(is_free).tolist():
        limits.append((difference(model.moves[at], constant(form.down[at])), model.lower[at]))
        limits.append((difference(constant(form.up[at]), model.moves[at]), model.upper[at]))
    sizes = [columns.range_of(slack)[1] for slack, _ in limits]
    if max(sizes, default=0.0) > LARGEST_SAFE_M:
        return
    chosen, stated = list[Poly](), set[int]()
    for (slack, multiplier), size in zip(limits, sizes, strict=True):
        chosen.append(single(columns.add("in the basis", 0.0, 1.0, integer=True)))
        _switch(program, slack, size, difference(constant(1.0), chosen[-1]))
        for (column,) in multiplier:
            if columns.upper[column] <= LARGEST_SAFE_M:
                _switch(program, multiplier, columns.upper[column], chosen[-1])
                stated.add(column)
    program.pairs = [pair for pair in program.pairs if pair.multiplier not in stated]
    # A variable with a curved cost may rest between its limits.
    equalities, count = form.rows[: form.equalities], total(chosen)
    least = _freedom(equalities[:, is_free & (form.quadratic == 0)])
    most = _freedom(equalities[:, is_free])
    program.rows.append(Relation("basis", difference(count, constant(least))))
    program.rows.append(Relation("basis", difference(constant(most), count)))


def _switch(program: Program, poly: Poly, most: float, switch: Poly) -> None:
    """`poly` is zero unless the switch is on."""
    room = scaled(switch, max(loosened(most, POSITIVE), 1e-2))
    program.rows.append(Relation("basis", difference(room, poly)))


def _freedom(equalities: Floats) -> int:
    rank = np.linalg.matrix_rank(equalities, tol=RANK) if equalities.size else 0
    return int(equalities.shape[1] - rank)
