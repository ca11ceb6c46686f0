"""Small bilevel models, written as text."""

import pyomo.environ as pyo

FUNCTIONS = {name: getattr(pyo, name) for name in ("exp", "log", "sqrt", "sin", "cos", "atan")}


def build(leader, follower, *, x=None, y, rows=(), leader_rows=(), integers=()):
    """`leader` and `follower` are objectives, minimised unless they begin with "max "."""
    model = pyo.ConcreteModel()
    model.follower = pyo.Block()
    names = dict(FUNCTIONS)
    for block, variables in ((model, x or {}), (model.follower, y)):
        for name, bounds in variables.items():
            domain = pyo.Integers if name in integers else pyo.Reals
            names[name] = pyo.Var(bounds=tuple(bounds), domain=domain)
            block.add_component(name, names[name])
    for block, goal, texts in ((model, leader, leader_rows), (model.follower, follower, rows)):
        sense = pyo.maximize if goal.startswith("max ") else pyo.minimize
        block.goal = pyo.Objective(expr=eval(goal.removeprefix("max "), names), sense=sense)
        block.rows = pyo.ConstraintList()
        for text in texts:
            block.rows.add(eval(text, names))
    return model


def from_textbook(entry):
    def rows(level):
        return [f"{e} <= 0" for e in level["at_most_zero"]] + [
            f"{e} == 0" for e in level["equal_zero"]
        ]

    leader, follower = entry["leader"], entry["follower"]
    return build(
        leader["minimize"],
        follower["minimize"],
        x=leader["variables"],
        y=follower["variables"],
        rows=rows(follower),
        leader_rows=rows(leader),
    )


def three_sellers():
    """The leader offers 8 units of the 10 needed, against rivals at 12 and 30."""
    return build(
        "own",
        "offer*own + 12*cheap + 30*dear",
        x={"offer": (0, 50)},
        y={"own": (0, 8), "cheap": (0, 6), "dear": (0, 20)},
        rows=["own + cheap + dear == 10"],
    )
