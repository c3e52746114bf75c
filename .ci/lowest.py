"""Print the lowest versions that pyproject.toml allows a user, as constraints for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["sofa"]:
    if ">=" in requirement:
        print(requirement.partition(",")[0].replace(">=", "=="))
