import shutil

import pytest

from tests.controller.results.browser import open_browser


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("Chromium is not installed")
    with open_browser(program, tmp_path_factory.mktemp("chromium")) as opened:
        yield opened
