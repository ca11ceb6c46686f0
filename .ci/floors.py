"""Print pip constraints that pin each dependency to the lowest version that we claim to support."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = re.findall(r"\w+", extras["all"][0].partition("[")[2])
for requirement in (*project["dependencies"], *(one for name in for_users for one in extras[name])):
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
