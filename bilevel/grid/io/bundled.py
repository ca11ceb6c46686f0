"""The networks that come with the package."""

from pathlib import Path

_DESCRIPTIONS = {
    "paper30": "IEEE 30-bus network with the paper's Table 1 costs and 100 MW ratings",
    "paper118": "IEEE 118-bus network with the paper's Table 2 costs and 200 MW ratings",
    "pjm5": "PJM 5-bus network: linear costs and one congested line",
    "day5": "A made-up day on 5 buses: wind, sun, a battery, ramps, a DC line and a bid",
    "rts24": "IEEE Reliability Test System of 1979: 24 buses, 33 generators",
    "garver6": "Garver's 6-bus expansion problem, generation free to move",
    "garver6_fixed": "Garver's 6-bus expansion problem, generation fixed",
}


def data_folder() -> Path:
    """The folder that holds `networks/` and `studies/`, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "_cases"
    return installed if installed.is_dir() else package.parent / "cases"


def bundled_cases() -> dict[str, str]:
    """The name of each bundled network, with a one-line description."""
    return dict(_DESCRIPTIONS)
