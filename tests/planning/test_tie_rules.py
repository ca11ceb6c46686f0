"""Both studies under both tie rules, from their files to their saved results."""

import json
from dataclasses import replace

import pytest
from networks import two_towns

import bilevel
from bilevel import Candidate, Charge, ExpansionStudy, InputError, PricingStudy, Scenario
from bilevel.cli import main


def toll(**more):
    """Up to a toll of 20 the cheap plant fills the line of 60 MW, and above it sells nothing."""
    return PricingStudy(case=two_towns(), losses="none", charges=[Charge([1], max=25)], **more)


def lines(objective):
    """The first candidate lets in exactly the load, at any price from 10 to 30."""
    return ExpansionStudy(
        case=two_towns(rating=50.0),
        losses="none",
        objective=objective,
        scenarios=[Scenario(hours=1)],
        candidates=[
            Candidate(1, 2, x=0.1, rating_mw=50, cost=100),
            Candidate(1, 2, x=0.05, rating_mw=200, cost=700),
            Candidate(1, 2, x=0.25, rating_mw=50, cost=100),
        ],
        budget=700,
    )


def test_a_toll_that_the_market_pays_however_it_breaks_ties(tmp_path):
    hoped = bilevel.solve_pricing(toll())
    assert hoped.objective == pytest.approx(1200) and "pessimistic" in repr(hoped)
    result = bilevel.solve_pricing(toll(), ties="pessimistic")
    assert result.status == "optimal" and 19.998 < result.charges[0] < 20 - 1e-4
    cleared = bilevel.Market(two_towns(), "none").solve(charges={1: result.charges[0]})
    assert result.revenue == pytest.approx(cleared.charges @ cleared.dispatch_mw)
    bilevel.save_result(result, tmp_path / "toll")
    assert bilevel.verify_saved(tmp_path / "toll").passed


def test_a_required_revenue_that_only_the_tie_brings():
    study = toll(required_revenue=1200, objective="consumer_payment")
    assert bilevel.solve_pricing(study).status == "optimal"
    result = bilevel.solve_pricing(replace(study, ties="pessimistic"))
    assert result.status == "infeasible" and "however ties break" in result.message


def test_a_sweep_breaks_ties_by_the_rule():
    rows = [
        bilevel.evaluate(toll(), charges=[20], ties=ties).rows[0] for ties in (None, "pessimistic")
    ]
    assert [row["charge_revenue"] for row in rows] == pytest.approx([1200, 0])


@pytest.mark.parametrize("objective", ["consumer_payment", "price_deviation"])
def test_a_price_that_is_tied_at_every_tariff(objective, tmp_path):
    study = replace(toll(objective=objective, required_revenue=500), case=two_towns(rating=100.0))
    result = bilevel.solve_pricing(study, ties="pessimistic")
    before = result.scenarios[0].before.lmp[1]
    charge = result.charges[0]
    farthest = max((30 - before) ** 2, (10 + charge - before) ** 2)
    assert result.status == "optimal" and 5 - 1e-6 <= charge < 20
    assert result.objective == pytest.approx(3000 if objective == "consumer_payment" else farthest)
    bilevel.save_result(result, tmp_path / "toll")
    assert bilevel.verify_saved(tmp_path / "toll").passed


@pytest.mark.parametrize(
    ("objective", "hoped", "guaranteed"),
    [
        ("consumer_payment", ((1, 0, 0), 1100), ((1, 0, 1), 1200)),
        ("merchant_profit", ((1, 0, 0), 900), ((0, 0, 1), 300)),
        ("total_cost", ((1, 0, 0), 1100), ((1, 0, 0), 1100)),
    ],
)
def test_plans(objective, hoped, guaranteed, tmp_path):
    for ties, (plan, value) in (("optimistic", hoped), ("pessimistic", guaranteed)):
        result = bilevel.solve_expansion(lines(objective), ties=ties)
        assert (result.status, result.circuits) == ("optimal", plan)
        assert result.objective == pytest.approx(value)
    bilevel.save_result(result, tmp_path / "plan")
    assert bilevel.verify_saved(tmp_path / "plan").passed


def test_the_file_sets_the_rule_and_the_flag_overrides_it(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    bilevel.save_case(two_towns(), "towns")
    text = 'case = "towns"\nlosses = "none"\nties = "{}"\n[[charge]]\nbuses = [1]\nmax = 25\n'
    (tmp_path / "toll.toml").write_text(text.format("pessimistic"))

    def printed(line):
        assert main(line.split()) == 0
        return capfd.readouterr().out

    found = json.loads(printed("pricing toll.toml --json --out saved"))
    assert found["ties"] == "pessimistic" and 1199.8 < found["objective"] < 1200
    assert json.loads(printed("evaluate saved --json"))["ties"] == "pessimistic"
    assert "--ties pessimistic" in printed("pricing toll.toml --ties optimistic").split("\n\n")[0]
    (tmp_path / "toll.toml").write_text(text.format("worst"))
    with pytest.raises(InputError, match="line 3: ties: 'worst' is not one of optimistic, pess"):
        bilevel.load_study("toll.toml")
