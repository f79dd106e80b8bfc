"""Print pip constraints that hold each declared dependency at its lower bound.

python scripts/lowest_versions.py > constraints.txt
"""

import re
import tomllib
from pathlib import Path

PROJECT_FILE = Path(__file__).parents[1] / "pyproject.toml"


def constraints(project_text: str) -> list[str]:
    """Return `name==version` for each dependency of the package and of its extras."""
    project = tomllib.loads(project_text)["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    pinned = []
    for requirement in (requirement for group in groups for requirement in group):
        if requirement.startswith(f"{project['name']}["):
            continue
        bound = re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement)
        if bound is None:
            raise SystemExit(
                f"pyproject.toml gives {requirement} no lower bound. Add one, as in name>=1.2."
            )
        pinned.append(f"{bound[1]}=={bound[2]}")
    return pinned


if __name__ == "__main__":
    print("\n".join(constraints(PROJECT_FILE.read_text("utf-8"))))
