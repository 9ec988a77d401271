"""Print constraints that hold each dependency to the minor version of its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    name, bound = re.match(r"([\w-]+)(?:\[\w+\])?>=(\d+\.\d+)", requirement).groups()
    print(f"{name}=={bound}.*")
