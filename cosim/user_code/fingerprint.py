"""A digest of a user's controller, which changes whenever its code or its parameters do.

Stored scenarios are filed under this digest. It is taken from the objects in memory, so it also
covers classes that were defined in a notebook. Starting from the controller, it follows every
function, class, module and value that the user's code refers to. It does not cover a data file
that the controller opens while it runs.
"""

import dis
import hashlib
import io
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

from cosim.code_version import PACKAGES

LOADED_MODULE_PREFIX = "cosim_controller_"  # of the modules made from a `--controller` file
_LIBRARY_FOLDERS = ("site-packages", "dist-packages")
# Attributes that Python adds to a class, and that say nothing about what the class does.
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "_abc_impl"}
_BOOKKEEPING |= {"__annotations__", "__dataclass_fields__", "__dataclass_params__"}


def is_library(module_name: str | None) -> bool:
    """Return whether a module is Python's, ours or installed, so that workers have it too."""
    top = (module_name or "builtins").partition(".")[0]
    if top == "__main__" or top.startswith(LOADED_MODULE_PREFIX):
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    if file is None:
        return top in sys.stdlib_module_names or top in sys.modules
    path = Path(file)
    installed = any(folder in path.parts for folder in _LIBRARY_FOLDERS)
    return top in PACKAGES or installed or path.is_relative_to(sysconfig.get_path("stdlib"))


class CodeSurvey:
    """Everything of the user's that a controller refers to, directly or not.

    Attributes:
        digest: A hash of all of it. If some part cannot be read, the digest is random, so that
            no stored result is ever taken for this controller's.
        modules: The user's modules that were met, which a worker may be unable to import.
    """

    def __init__(self, controller: object) -> None:
        # A controller in an installed package is the user's code all the same.
        defining = getattr(controller, "func", controller)  # which looks through a partial
        self._home = str(getattr(defining, "__module__", "")).partition(".")[0]
        self._numbers: dict[int, int] = {}
        self._found: list[Any] = []
        self.modules: set[str] = set()
        total = hashlib.sha256(self._pickled(controller))
        for found in self._found:  # The list grows as each entry is pickled.
            try:
                total.update(self._pickled(self._contents(found)))
            except (ValueError, OSError):
                total.update(uuid.uuid4().bytes)
        self.digest = total.hexdigest()[:32]

    def _pickled(self, value: object) -> bytes:
        stream = io.BytesIO()
        pickler = pickle.Pickler(stream, protocol=4)
        pickler.persistent_id = self._stand_in  # type: ignore[method-assign]
        try:
            pickler.dump(value)
        except Exception:  # It holds a lock, an open file, or some other such object.
            return uuid.uuid4().bytes
        return stream.getvalue()

    def _stand_in(self, value: Any) -> Any:
        """Return what is hashed in place of a value whose pickle would hide a change, or vary."""
        if isinstance(value, set | frozenset):  # Their order differs from one process to the next.
            return sorted(map(self._pickled, value))
        if isinstance(value, MappingProxyType):
            return dict(value)
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable]
        wrapped = hasattr(value, "cache_info") and hasattr(value, "__wrapped__")
        if not (wrapped or isinstance(value, FunctionType | type | ModuleType)):
            return None
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        top = str(module).partition(".")[0]
        if is_library(module) and (top != self._home or top in sys.stdlib_module_names):
            version = getattr(sys.modules.get(top), "__version__", "")
            return f"{module} {getattr(value, '__qualname__', '')} {version}"
        if not is_library(module):
            self.modules.add(module)
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self._found)
            self._found.append(value)
        return self._numbers[id(value)]

    def _contents(self, found: Any) -> Any:
        """Return the parts of a function, class or module that decide what it does."""
        if isinstance(found, FunctionType):
            names = list(dict.fromkeys(_names_in(found.__code__)))
            return (
                found.__code__,
                found.__defaults__,
                found.__kwdefaults__,
                [cell.cell_contents for cell in found.__closure__ or ()],
                {name: found.__globals__[name] for name in names if name in found.__globals__},
                [_source_of(name) for name in _imports_in(found.__code__)],
            )
        if isinstance(found, type):
            own = {k: v for k, v in vars(found).items() if k not in _BOOKKEEPING}
            return found.__bases__, {k: v for k, v in own.items() if not _is_slot(v)}
        if isinstance(found, ModuleType):
            return {k: v for k, v in vars(found).items() if not k.startswith("__")}
        return found.__wrapped__


def _is_slot(attribute: object) -> bool:
    return type(attribute).__name__ in ("member_descriptor", "getset_descriptor")


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names_in(code: CodeType) -> Iterator[str]:
    return (name for each in _nested(code) for name in each.co_names)


def _imports_in(code: CodeType) -> Iterator[str]:
    """Yield the top-level packages that a function imports when it is called."""
    for each in _nested(code):
        for instruction in dis.get_instructions(each):
            if instruction.opname == "IMPORT_NAME":
                yield instruction.argval.partition(".")[0]


def _source_of(package: str) -> list[bytes]:
    """Return the source files of a package of the user's, without importing it."""
    if not package:
        raise ValueError("The source behind a relative import in a function is not known.")
    spec = None if package in (*PACKAGES, *sys.stdlib_module_names) else find_spec(package)
    if spec is None:
        return []
    folders = map(Path, spec.submodule_search_locations or ())
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    files = files or [Path(spec.origin or "")]
    return [f.read_bytes() for f in files if not any(x in f.parts for x in _LIBRARY_FOLDERS)]
