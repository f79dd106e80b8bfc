"""A digest of this project's own code, which tells two installations apart.

The version number is not enough, because it stays the same while someone edits a clone.
"""

import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("cosim", "optimizers", "scenarios", "dss_models")
_SUFFIXES = (".py", ".csv")  # the code, and the bundled profiles that it reads


@cache
def source_digest() -> str:
    """Return a hash of the source files of the four packages, whatever their line endings."""
    total = hashlib.sha256()
    for package in PACKAGES:
        spec = find_spec(package)
        assert spec is not None and spec.origin is not None
        folder = Path(spec.origin).parent
        files = {p.relative_to(folder).as_posix(): p for p in folder.rglob("*")}
        for name in sorted(name for name in files if name.endswith(_SUFFIXES)):
            content = files[name].read_bytes().replace(b"\r\n", b"\n")
            total.update(hashlib.sha256(f"{package}/{name}".encode() + content).digest())
    return total.hexdigest()[:32]
