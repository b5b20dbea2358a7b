import io
from contextlib import redirect_stdout
from functools import cache

import pytest

from backbench.controller.cli import main


@pytest.fixture(scope="session")
def report_of(stored_run, tmp_path_factory):
    """Return the page of a stored run, which other tests read too."""

    @cache
    def write(name):
        path = tmp_path_factory.mktemp("report") / "page.html"
        with redirect_stdout(io.StringIO()):
            assert main(["report", str(stored_run(name)), "--out", str(path)]) == 0
        return path

    return write
