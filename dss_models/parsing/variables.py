"""Keep the variables that a script defines with `var`, and put their values in its commands."""

import re

from dss_models.errors import FeederError
from dss_models.parsing.arithmetic import as_text, evaluate, is_number
from dss_models.syntax import Parameter

# Variables may add this many characters to a circuit in all. Without a limit, variables that each
# repeat the one before would fill the memory. It is enough for 1,000 uses of a yearly shape.
MOST_CHARACTERS = 100_000_000
# A variable may be defined through this many others. A longer chain is taken to be circular.
MOST_DEPTH = 20
# Variables may be looked up this many times within other variables, which takes a few seconds.
MOST_NESTED_USES = 1_000_000
# Longer text is an array, and looking for arithmetic in it at every use would be slow.
_LONGEST_EXPRESSION = 500

# A variable counts only at the start of a value, or of an item in an array or an expression. Its
# name ends at a full stop, so that `@bus.1.2` names nodes.
_VARIABLE = re.compile(r"""(?<![^ \t,=|"'\[({])@[^ \t,=|"'\])}.^]+""")


class Variables:
    """The variables of one circuit.

    As in OpenDSS, a variable that is used within another's expression is looked up each time that
    the expression is used, so it gives its latest value.
    """

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self._characters = self._nested_uses = 0

    def define(self, given: list[Parameter]) -> None:
        """Handle the parameters of a `var` command."""
        for parameter in given:
            name, value = parameter.name, parameter.value
            used = [match.lower() for match in _VARIABLE.findall(value)]
            if name in used or (used and not re.search(r"[ \t,]", value)):
                value = self._expanded(value, 0)
            if name:
                self._values[name] = value

    def expanded(self, parameter: Parameter) -> Parameter:
        """Return `parameter` with the value of each variable in place of its name."""
        if "@" not in parameter.value:
            return parameter
        value = self._expanded(parameter.value, 0)
        return parameter._replace(value=value, quoted=parameter.quoted or " " in value)

    def expanded_path(self, path: str) -> str:
        """Replace variables anywhere in a path, such as `@folder/lines.dss`."""
        return re.sub(r"@\w+", lambda match: self._expanded(match[0], 0), path)

    def _expanded(self, text: str, depth: int) -> str:
        def value_of(match: re.Match[str]) -> str:
            if (value := self._values.get(match[0].lower())) is None:
                return match[0]
            self._characters += len(value)
            self._nested_uses += depth > 0
            if (
                depth > MOST_DEPTH
                or self._characters > MOST_CHARACTERS
                or self._nested_uses > MOST_NESTED_USES
            ):
                raise FeederError(
                    f"the variable {match[0][:40]} is circular, or expands to too much text. "
                    "Write its value in place of it."
                )
            value = self._expanded(value, depth + 1)
            return value if match[0] == text else _as_one_item(value)

        return _VARIABLE.sub(value_of, text) if "@" in text else text


def _as_one_item(value: str) -> str:
    """Return the result of an expression, so that it is one item of an array. Keep other text."""
    if len(value) > _LONGEST_EXPRESSION or all(map(is_number, value.replace(",", " ").split())):
        return value
    number = evaluate(value) if re.search(r"[ \t,]", value) else None
    return value if number is None else as_text(number)
