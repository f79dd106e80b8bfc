"""A controller as the user supplies it: a class, an object, or the path of a file."""

import copy
import inspect
import pickle
import sys
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from cosim.config.cases import check_case_name
from cosim.errors import InputError
from cosim.user_code.failures import attributed_to
from cosim.user_code.fingerprint import LOADED_MODULE_PREFIX, CodeSurvey

if TYPE_CHECKING:
    from cosim.control.protocol import Controller

# By the name of its case: a class or other factory, a controller, or "path/to/file.py:Class".
Controllers: TypeAlias = "Mapping[str, Callable[[], Controller] | Controller | str]"


class SuppliedController:
    """The source of one case's controllers. It can be sent to a worker that shares no disk.

    Attributes:
        case: The name of the case.
        description: The name of the user's class, for the results.
        digest: A hash of the user's code and parameters, from before any run could change them.
    """

    def __init__(self, case: str, given: object) -> None:
        check_case_name(case)
        self.case, self._pickled = case, b""
        self._given: Any = _from_file(case, given) if isinstance(given, str) else given
        _check_usable(case, self._given)
        named = getattr(self._given, "func", self._given)  # which looks through a partial
        self.description: str = getattr(named, "__name__", type(named).__name__)
        survey = CodeSurvey(self._given)
        self.digest, self._user_modules = survey.digest, survey.modules

    def start_run(self) -> Any:
        """Return a controller that remembers nothing of any earlier run."""
        with attributed_to(self.case, "as it was made for a new run"):
            if self._given is None:
                self._given = pickle.loads(self._pickled)
            if not _is_made(self._given):
                controller = self._given()
            elif hasattr(self._given, "reset"):
                controller = self._given
            else:
                controller = copy.deepcopy(self._given)
            if hasattr(controller, "reset"):
                controller.reset()
        if not _is_made(controller):
            raise InputError(_no_act_method(self.case, type(controller).__name__))
        return controller

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the user's code itself, and not its name, which a worker could not import."""
        self.prepare_for_workers()
        return vars(self) | {"_given": None}

    def prepare_for_workers(self) -> None:
        """Pickle the controller now, so that one that cannot be sent gets a clear error."""
        self._pickled = self._pickled or self._pickled_by_value()

    def _pickled_by_value(self) -> bytes:
        names = self._user_modules - cloudpickle.list_registry_pickle_by_value()
        modules = [sys.modules[name] for name in names if name in sys.modules]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(self._given))
        except Exception as error:
            raise InputError(
                f"The controller of the case {self.case!r} cannot be sent to a worker ({error}). "
                "Give its class, and open files, locks and connections in its __init__."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def supplied_controllers(controllers: "Controllers | None") -> dict[str, SuppliedController]:
    """Check, and if need be load, each controller that the user gave."""
    if controllers is not None and not isinstance(controllers, Mapping):
        raise InputError('Give controllers by the name of their case, as in {"mine": MyClass}.')
    return {case: SuppliedController(case, given) for case, given in (controllers or {}).items()}


def _is_made(given: object) -> bool:
    return not isinstance(given, type) and callable(getattr(given, "act", None))


def _no_act_method(case: str, name: str) -> str:
    return (
        f"{name}, the controller of the case {case!r}, has no method act. Give a class with a "
        "method act(self, seen) that returns cosim.Setpoints."
    )


def _check_usable(case: str, given: Any) -> None:
    if _is_made(given):
        return
    name = getattr(given, "__name__", type(given).__name__)
    if not callable(given) or (isinstance(given, type) and not hasattr(given, "act")):
        raise InputError(_no_act_method(case, name))
    try:
        inspect.signature(given).bind()
    except TypeError as error:
        raise InputError(
            f"{name}, the controller of the case {case!r}, cannot be made with no arguments "
            f"({error}). Give a class that has a method act(self, seen), and defaults for the "
            "arguments of its __init__. In Python, an object that is already made will do too."
        ) from None
    except ValueError:  # A class that is written in C may have no signature to check.
        pass


def _from_file(case: str, location: str) -> object:
    """Run the Python file of "path/to/file.py:Name", and return what it defines by that name."""
    file, _, name = location.strip().rpartition(":")  # A Windows path has a colon of its own.
    if not file or not name.isidentifier():
        raise InputError(
            f"The controller {location!r} names no class. Write it as {case}=path/to/file.py:Class."
        )
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"There is no file {file} for the controller {case!r}. Check its path.")
    module = ModuleType(LOADED_MODULE_PREFIX + case.replace("-", "_"))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:  # The file may import others that lie beside it.
        sys.path.append(str(path.parent))
    # It is compiled here because Python's cache misses an edit within the same second.
    with attributed_to(case, f"as {path.name} was loaded"):
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    if not hasattr(module, name):
        classes = [key for key, value in vars(module).items() if hasattr(value, "act")]
        similar = get_close_matches(name, classes, 1, cutoff=0)
        hint = f"Did you mean {similar[0]}?" if similar else "Define a class with a method act."
        raise InputError(f"{path.name} defines no {name}. {hint}")
    return getattr(module, name)
