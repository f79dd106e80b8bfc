"""All that the display is given: what a results folder stores."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd

Summary: TypeAlias = Mapping[str, Any]
Tables: TypeAlias = Mapping[str, pd.DataFrame]
