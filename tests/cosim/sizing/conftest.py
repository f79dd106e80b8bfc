import threading

import pytest

from cosim.display import drawing_process
from cosim.display.charts import style


@pytest.fixture(scope="module")
def unrendered():
    """Spare a module's shared results the rendering of figures, as each single test is spared."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(style, "png_and_svg", lambda figure: (b"", b""))
        patch.setattr(drawing_process, "START_AFTER_SECONDS", threading.TIMEOUT_MAX)
        yield
