import followers
import pyomo.environ as pyo
import pytest
from filled_in import assert_same_conditions

import kkt
from kkt.symbolic import statements
from kkt.symbolic.algebra.values import entry, members, value


def lines_of(block, *args, **named):
    text = kkt.derive(block).symbolic(*args, **named).to_text()
    return " ".join(text.split())


@pytest.mark.parametrize("build", followers.INDEXED)
def test_every_family_is_indexed_and_equals_its_rows(build):
    _, block = build()
    system = kkt.derive(block)
    symbolic = system.symbolic()
    assert not [note for note in symbolic.notes if "kkt.multiplier" not in note]
    families = len({entry.family for entry in system.derivatives})
    assert len(symbolic.document.sections["Stationarity"]) == families
    assert_same_conditions(system, symbolic)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (followers.dispatch, "2*a[g]*p[g,t] + offer[g,t] - lambda_balance[bus[g],t] - mu_p_lower"),
        (followers.dispatch, "1{t + 1 ∈ T}*(mu_ramping_lower[g,t+1] - mu_ramping_upper[g,t+1])"),
        (followers.dispatch, "= 0 ∀ b ∈ B, t ∈ T: b ≠ 1"),
        (followers.dispatch, "p[g,t] ≤ p_max[g] (mu_p_upper[g,t]) ∀ g ∈ G, t ∈ T"),
        (followers.dispatch, "offer[g,t] leader's variable p[g,t] variable output, MW"),
        (followers.battery, "e[t] = e_0 + eta*c[t] - d[t]/eta (lambda_level[t]) ∀ t ∈ T: t = 0"),
        (followers.battery, "∂L/∂e[t] = lambda_level[t] + mu_room[t] - mu_e_lower[t] - 1{t + 1"),
        (followers.indexed_sets, "cost[g] - lambda_balance[n[g]] + 0.3*mu_quota"),
        (followers.indexed_sets, "1{g ∈ Green}*(mu_cap[g] - mu_quota)"),
        (followers.loops, "Σ{k ∈ K: source[k] = n} f[k] + Σ{k ∈ K: sink[k] = n} f[k] = demand[n]"),
        (followers.loops, "p[u] ≤ cap[u] (mu_cap[u]) ∀ u ∈ U: cap[u] ≠ None"),
        (followers.cyclic, "∂L/∂v[s] = lambda_water[s] - lambda_water[nextw[s]] = 0 ∀ s ∈ S"),
        (followers.cyclic, "Σ{k ∈ {max(0, t - 2), …, t}} y[k]"),
        (followers.curved, "∂L/∂q[i,t] = 2*w[t]*(Σ{i' ∈ I} q[i',t] - D[t]) = 0"),
        (followers.curved_without_rules, "∂L/∂q[i,t] = 2*w[t]*(Σ{i' ∈ I} q[i',t] - D[t]) = 0"),
        (followers.curved_without_rules, "Σ{i' ∈ I} (Q[i,i'] + Q[i',i])*x[i']"),
        (followers.functions, "n[i]*x[i]^(n[i] - 1) - 1/(1 + x[i])^2"),
        (followers.blocks, "2*slope[g]*p[g,t] + mu_limit[g,t] + mu_fuel[g] - lambda_meet[t]"),
        (followers.arrays, "∂L/∂y[j] = c[j] - mu_y_lower[j] - Σ{i ∈ I} A[i,j]*mu_rows[i] = 0"),
        (followers.objects, "p[name[k]] ≤ size[k]"),
        (followers.tables, "min over p: Σ{g ∈ G, t ∈ T} cost[g]*p[g,t]"),
        (followers.tables, "(mu_ramp[g,t]) ∀ g ∈ G, t ∈ T: t ≠ 0"),
        (followers.scenarios, "∂L/∂q[g,k,s] = c[g,k]*pi[s] - lambda_total[g,s] = 0"),
        (followers.scenarios, "Σ{g ∈ G: region[g] = r} p[g,s] ≤ 5"),
        (followers.scenarios, "1 ≤ z (mu_staffed[r])"),
        (followers.scenarios, "Σ{g' ∈ G: g' ≠ g} p[g',lo]"),
        (followers.tuples, "f[k] = (angle[start[k]] - angle[end[k]])/x[k]"),
        (followers.one_hour, "Σ{g ∈ G} p[g] = D[t]"),
        (followers.abstract, "Σ{j ∈ J} x[i,j] ≤ supply[i]"),
    ],
)
def test_it_reads_as_one_would_write_it(build, expected):
    _, block = build()
    assert expected in lines_of(block)


def test_data_that_no_rule_reads_are_named_if_they_are_given():
    _, block = followers.battery()
    assert "price" not in lines_of(block)
    expected = "Σ{t ∈ T} (price[t]*d[t] - price[t]*c[t] - wear*d[t]^2)"
    assert expected in lines_of(block, data=block.data)


def test_a_rule_whose_data_have_changed_is_not_believed():
    _, block = followers.edited()
    text = lines_of(block)
    assert "limit" not in text and "x[t] ≤ c[t]" in text and "the constant in cap" in text
    assert "t ≠ 4" in text and "x[t] ≤ x_max[t]" in text


def test_a_family_with_no_formula_is_shown_in_rows_and_says_so():
    _, block = followers.listed()
    system = kkt.derive(block)
    symbolic = system.symbolic()
    assert symbolic.notes == ["cuts is shown row by row, since a ConstraintList has no rule."]
    assert symbolic.notes[0] in symbolic.to_text() and "(1 more of cuts)" in symbolic.to_text()
    assert "x[5]^5 + 2*x[6] ≤ z + 5" in symbolic.to_text(max_rows=None)
    assert "+ r_x[i] = 0   ∀ i ∈ I" in symbolic.to_text()
    assert_same_conditions(system, symbolic)


def test_ragged_indices_and_a_shapeless_objective_fall_back_too():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(pyo.Any, dense=False)
    model.y = y = pyo.Var(range(30))
    model.row = pyo.Constraint(expr=model.x[1] + model.x[1, 2] == y[0])
    names = "exp log log10 sin cos tan atan sinh cosh tanh asinh"
    model.goal = pyo.Objective(
        expr=sum(
            getattr(pyo, name)(y[k]) * (1 + y[k + 1]) + getattr(pyo, name)(y[k])
            for k, name in enumerate(names.split())
        )
    )
    system = kkt.derive(model)
    symbolic = system.symbolic()
    assert "stationarity of x is shown row by row" in " ".join(symbolic.notes)
    assert "goal is written term by term" in " ".join(symbolic.notes)
    assert_same_conditions(system, symbolic)


def test_a_wrong_derivative_is_never_shown(monkeypatch):
    monkeypatch.setattr(statements, "derivative_terms", lambda *_: ())
    _, block = followers.arrays()
    system = kkt.derive(block)
    symbolic = system.symbolic()
    assert "The stationarity of y is shown row by row" in symbolic.notes[0]
    assert_same_conditions(system, symbolic)


def test_rows_whose_multiplier_has_the_other_sign_are_named():
    _, block = followers.indexed_sets()
    (note,) = kkt.derive(block).symbolic().notes
    assert note.endswith("kkt.multiplier gives its negative for balance[b].")


def test_the_model_and_its_data_are_left_alone():
    calls = []
    model = pyo.ConcreteModel()
    model.T = pyo.RangeSet(4)
    model.x = pyo.Var(model.T, dense=False, initialize=2.0)

    def step(model, t):
        calls.append(t)
        return model.x[t] <= model.x[t - 1]

    model.step = pyo.Constraint([2, 3], rule=step)
    model.goal = pyo.Objective(rule=lambda model: sum(x**2 for x in model.x.values()))
    components = [component.name for component in model.component_objects()]
    assert "x[t] ≤ x[t-1]" in lines_of(model)
    assert calls == [2, 3] and model.x.extract_values() == {1: 2, 2: 2, 3: 2}
    assert [component.name for component in model.component_objects()] == components


def test_a_rule_needs_no_source_and_a_clone_prints_alike():
    names = {"pyo": pyo, "need": {1: 3.0, 2: 4.0}}
    model = names["m"] = pyo.ConcreteModel()
    model.x = pyo.Var([1, 2])
    model.row = eval("pyo.Constraint([1, 2], rule=lambda m, k: m.x[k] >= 2 * need[k] + 1)", names)
    model.goal = pyo.Objective(expr=model.x[1] + model.x[2])
    assert "2*need[k] + 1 ≤ x[k]" in lines_of(model)
    assert lines_of(model.clone()) == lines_of(model)


def test_a_rule_may_read_an_expression_that_was_made_before():
    model = pyo.ConcreteModel()
    model.y, block = pyo.Var(), pyo.Block(concrete=True)
    model.f, block.x, room = block, pyo.Var([1, 2]), 3 - model.y
    total = block.x[1] + block.x[2]
    block.row = pyo.Constraint([1, 2], rule=lambda b, k: b.x[k] * total <= room)
    block.goal = pyo.Objective(expr=total)
    text = lines_of(block)
    assert "x[k]*total ≤ room" in text and "total = Σ{k ∈ K} x[k]" in text
    assert "room parameter depends on the leader's variables" in text


def test_what_is_not_smooth_in_the_leaders_variables_is_a_parameter():
    model = pyo.ConcreteModel()
    model.x, block = pyo.Var(), pyo.Block(concrete=True)
    model.f, block.y = block, pyo.Var()
    block.goal = pyo.Objective(
        expr=(block.y - abs(model.x)) ** 2 + pyo.Expr_if(model.x >= 1, 2, 3) * block.y
    )
    system = kkt.derive(block)
    assert "∂L/∂y = 2*(y - |x|) + Expr_if = 0" in lines_of(block)
    assert_same_conditions(system, system.symbolic())


def test_a_follower_with_nothing_to_decide_still_prints():
    model = pyo.ConcreteModel()
    model.x, model.goal = pyo.Var(), pyo.Objective(expr=0)
    model.x.fix(1)
    assert "L = 0" in lines_of(model)


def test_labels_name_components_and_plain_data():
    _, block = followers.battery()
    kkt.label(block, block.level, symbol="v", latex=r"\nu", feasibility="3", meaning="storage")
    kkt.label(block, "eta", symbol="k", meaning="efficiency")
    text = lines_of(block)
    assert "(3) e[t] = e_0 + k*c[t] - d[t]/k (v[t])" in text
    assert "k parameter efficiency: 0.9" in text and "v[t] multiplier of level: storage" in text


@pytest.mark.parametrize("mode", ["big_m", "sos1"])
def test_a_reformulation_states_each_pair_with_its_slack(mode):
    _, block = followers.dispatch()
    system = kkt.derive(block)
    for at, variable in enumerate(system.variables):
        variable.value = at**1.5
    *_, lines = system.symbolic(mode).document.sections.values()
    if mode == "big_m":
        pairs = [(a.left, b.left, a.domain) for a, b in zip(lines[::3], lines[1::3], strict=True)]
    else:
        pairs = [
            (b.left.args[1], a.right, a.domain)
            for a, b in zip(lines[::2], lines[1::2], strict=True)
        ]
    stated = {
        id(entry(multiplier, at)): value(slack, at)
        for multiplier, slack, domain in pairs
        for at in members(domain, {})
    }
    slacks = {id(row.multiplier): pyo.value(row.slack) for row in system.rows if row.is_pair}
    assert stated == pytest.approx(slacks)
    expected = {
        "big_m": "mu_p_upper[g,t] ≤ M_p_upper[g,t]*z_p_upper[g,t] ∀ g ∈ G, t ∈ T "
        "p_max[g] - p[g,t] ≤ N_p_upper[g,t]*(1 - z_p_upper[g,t]) ∀ g ∈ G, t ∈ T "
        "z_p_upper[g,t] ∈ {0, 1}",
        "sos1": "{s_p_upper[g,t], mu_p_upper[g,t]} is SOS1 ∀ g ∈ G, t ∈ T",
    }
    assert expected[mode] in lines_of(block, mode)


def test_bad_arguments_are_named():
    _, block = followers.arrays()
    system = kkt.derive(block)
    with pytest.raises(kkt.FollowerError, match="choose from kkt, big_m, sos1"):
        system.symbolic("bigm")
    with pytest.raises(kkt.FollowerError, match="data maps names"):
        system.symbolic(data=[1])
    with pytest.raises(kkt.FollowerError, match="at least 1"):
        system.symbolic().to_text(0)
