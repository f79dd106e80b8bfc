"""Evaluate OpenDSS's inline arithmetic, which is in reverse Polish notation: (24 4 *) is 96."""

import math
import operator
import re
from collections.abc import Callable

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
# OpenDSS's calculator has this many registers. A further number pushes the oldest one out.
_REGISTERS = 10
# Angles are in degrees, which OpenDSS converts with this rounded value of pi.
_RADIANS_PER_DEGREE = 3.14159265359 / 180
_OF_ONE: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "sqr": lambda x: x * x,
    "inv": lambda x: 1 / x,
    "ln": math.log,
    "log10": math.log10,
    "exp": math.exp,
    "sin": lambda x: math.sin(x * _RADIANS_PER_DEGREE),
    "cos": lambda x: math.cos(x * _RADIANS_PER_DEGREE),
    "tan": lambda x: math.tan(x * _RADIANS_PER_DEGREE),
    "asin": lambda x: math.asin(x) / _RADIANS_PER_DEGREE,
    "acos": lambda x: math.acos(x) / _RADIANS_PER_DEGREE,
    "atan": lambda x: math.atan(x) / _RADIANS_PER_DEGREE,
}
_OF_TWO: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "atan2": lambda y, x: math.atan2(y, x) / _RADIANS_PER_DEGREE,
}


def is_number(text: str) -> bool:
    """Return whether `text` is a number as it stands, with no arithmetic."""
    return _NUMBER.fullmatch(text) is not None


def evaluate(text: str) -> float | None:
    """Return the value of a number or an expression, or None if it has no finite value.

    An expression that has too few operands has no value here. OpenDSS would fill them in with
    whatever an earlier expression left in its registers.
    """
    stack: list[float] = []
    try:
        for word in re.findall(r"[^ \t,]+", text.lower()):
            if is_number(word):
                stack.append(float(word))
            elif word == "pi":
                stack.append(math.pi)
            elif word in _OF_ONE:
                stack.append(_OF_ONE[word](stack.pop()))
            elif word in _OF_TWO:
                second = stack.pop()
                stack.append(_OF_TWO[word](stack.pop(), second))
            elif word == "swap":
                stack += [stack.pop(), stack.pop()]
            elif word == "rollup":
                stack.append(stack[-1])
            elif word == "rolldn":
                stack.pop()
            else:
                return None
            del stack[:-_REGISTERS]
        return stack[-1] if math.isfinite(stack[-1]) else None
    except (IndexError, ArithmeticError, ValueError):
        return None


def as_text(number: float) -> str:
    """Write a number in full, with no decimal point if it is whole."""
    return repr(number).removesuffix(".0")
