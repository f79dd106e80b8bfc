"""The types of the tables and settings that a results folder stores.

The display is given only these and the summary, so it never has to solve anything.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd

Tables: TypeAlias = Mapping[str, pd.DataFrame]
# The content of study.toml, or of one section of it. It is not validated as a study, because the
# input files that it names may be gone, and another version may have written it.
StoredSettings: TypeAlias = Mapping[str, Any]
