"""Read a master file and all that it redirects to into one `Circuit`."""

import codecs
import re
from pathlib import Path

from dss_models.circuit import Circuit, Command
from dss_models.errors import FeederError

BUNDLED = Path(__file__).parent / "feeders"

# Commands that describe a circuit. The rest solve, show, plot or write, and are left out.
_VERBS = (
    "new", "edit", "more", "m", "~", "select", "enable", "disable", "compile", "set", "open",
    "close", "redirect", "calcvoltagebases", "setkvbase", "buscoords", "makebuslist", "setbusxy",
    "latlongcoords", "batchedit", "solve",
)  # fmt: skip
_OPTIONS = ("voltagebases", "defaultbasefrequency", "earthmodel", "allocationfactors", "cfactors")
_SETTINGS = (
    "mode", "number", "stepsize", "hour", "sec", "time", "year", "loadmult", "controlmode",
    "tolerance", "maxiterations", "maxcontroliter",
)  # fmt: skip
_VALUE = r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|\([^)]*\)|\{[^}]*\}|[^\s,()\[\]]+)"""
_FILE_PROPERTY = re.compile(rf"(?i)\b((?:csv|sng|dbl|pqcsv)?file\s*=\s*)({_VALUE})")


def bundled_feeders() -> list[str]:
    return sorted(path.parent.name for path in BUNDLED.glob("*/Master.dss"))


def read_circuit(source: str) -> Circuit:
    """Read a bundled feeder by name, or any other by the path of its master file."""
    master = BUNDLED / source / "Master.dss" if source in bundled_feeders() else Path(source)
    if not master.is_file():
        raise FeederError(
            f"There is no feeder file {source}. Give the path of an OpenDSS master file, or one "
            f"of the bundled feeders: {', '.join(bundled_feeders())}."
        )
    reader = _Reader()
    reader.read(master.resolve(), ())
    return Circuit(source, tuple(reader.commands), reader.attachments)


class _Reader:
    def __init__(self) -> None:
        self.commands = [Command("set defaultbasefrequency=60", "")]
        self.attachments: dict[str, bytes] = {}

    def read(self, path: Path, callers: tuple[Path, ...]) -> None:
        if path in callers:
            raise FeederError(f"{path.name} redirects to itself. Remove the circular Redirect.")
        in_comment = False
        for number, line in enumerate(_decode(path.read_bytes()).splitlines(), 1):
            line = line.strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
                continue
            line = re.split(r"!|//", line)[0].strip()
            if line:
                self._take(line, path, f"{path.name}, line {number}", callers)

    def _take(self, line: str, path: Path, origin: str, callers: tuple[Path, ...]) -> None:
        word, rest = re.findall(r"(~|[^\s,]*)\s*(.*)", line)[0]
        word = word.lower()
        verb = word if word in _VERBS else next((v for v in _VERBS if v.startswith(word)), "")
        if verb in ("redirect", "compile"):
            self.read(_find(rest, path, origin), (*callers, path))
        elif verb in ("buscoords", "latlongcoords"):
            self.commands.append(Command("makebuslist", origin))
            self.commands.append(Command(f"{verb} {self._attach(rest, path, origin)}", origin))
        elif verb in ("set", "solve"):
            for name, value in re.findall(rf"(\w+)\s*=\s*({_VALUE})", rest):
                if any(option.startswith(name.lower()) for option in _OPTIONS):
                    self.commands.append(Command(f"set {name}={value}", origin))
                elif any(option.startswith(name.lower()) for option in _SETTINGS):
                    self.commands.append(Command(f"set {name}={value}", origin, "setting"))
            if verb == "solve":
                self.commands.append(Command("makebuslist", origin))
                self.commands.append(Command("solve", origin, "solve"))
        elif verb or re.match(r"\S+\.\S+\s*=", line):
            text = _FILE_PROPERTY.sub(
                lambda match: match[1] + self._attach(match[2], path, origin),
                f"{verb} {rest}" if verb else line,
            )
            self.commands.append(Command(text, origin))

    def _attach(self, name: str, beside: Path, origin: str) -> str:
        stored = f"attachment{len(self.attachments) + 1}.dat"
        self.attachments[stored] = _find(name, beside, origin).read_bytes()
        return stored


def _find(name: str, beside: Path, origin: str) -> Path:
    path = beside.parent / name.strip("\"'()[]{} ").replace("\\", "/")
    if not path.is_file():
        raise FeederError(f"{origin} names {name}, which does not exist. Correct the path.")
    return path.resolve()


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
