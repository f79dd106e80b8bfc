"""Write docs/settings.md from the study file's schema.

python scripts/settings_page.py
"""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from cosim.config.schema import Study
from cosim.config.writing import toml_value

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"
HEADING = """\
# The study file

Every key, with its default. `python scripts/settings_page.py` writes this page from the schema,
and `cosim init` writes the same as a file to edit.
[Studies](studies.md#the-study-file) has an example.

A key's name ends in its unit. Where a default is `[lowest, highest]`, each device draws its own
value from that range, and one number sets them all."""


def page() -> str:
    study = Study()
    lines = [HEADING, "", *table(study)]
    for name, section in study:
        if isinstance(section, BaseModel):
            lines += ["", f"## `[{name}]`", "", inspect.getdoc(section) or "", "", *table(section)]
    return "\n".join(lines) + "\n"


def table(section: BaseModel) -> Iterator[str]:
    yield "| Key | Default | Meaning |\n|---|---|---|"
    for name, field in type(section).model_fields.items():
        if isinstance(value := getattr(section, name), BaseModel):
            continue
        words = field.description or ""
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        if any(choice not in words for choice in choices):
            words += f" One of {', '.join(choices)}."
        default = "unset" if value is None else f"`{toml_value(value)}`"
        escaped = words.strip().replace("|", r"\|").replace("*", r"\*")
        yield f"| `{name}` | {default} | {escaped} |"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
