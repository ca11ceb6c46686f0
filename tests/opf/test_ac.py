import pytest

from bilevel import compare


@pytest.mark.parametrize(
    ("case", "independent", "published"),
    [
        ("paper30", {"none": (0.692, 1.185), "nodal": (0.013, 0.064)}, (0.0923, 0.1428)),
        ("paper118", {"none": (1.661, 0.853), "nodal": (0.240, 0.048)}, (1.2218, 1.2087)),
    ],
)
def test_the_nodal_model_is_as_close_to_ac_as_the_paper_reports(case, independent, published):
    found = compare(case).to_dict()
    for losses, figures in independent.items():
        ours = found[losses]["generation_norm"], found[losses]["lmp_mae"]
        assert ours == pytest.approx(figures, abs=1e-3)
    assert found["nodal"]["generation_norm"] < published[0]
    assert found["nodal"]["flow_norm"] < published[1]
