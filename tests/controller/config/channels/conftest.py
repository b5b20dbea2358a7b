import pytest

from backbench.controller.config.channels.found import Request
from backbench.controller.config.channels.reading import read_channels
from backbench.drivers.measured_channels import ChannelOptions


@pytest.fixture
def read(tmp_path):
    """Read a file, or a text as one, for a config with three tags at 915 MHz."""

    def read(source, name="h.csv", key="forward", **options):
        if isinstance(source, str):
            (tmp_path / name).write_text(source)
            source = tmp_path / name
        request = Request(source, ChannelOptions(**options), 915e6, 3)
        found = read_channels(request)
        read.notes, read.tags = "\n".join(found.assumed), found.tags
        matrix = getattr(found, key)
        return found.gains(key, len(matrix), len(matrix[0]))

    return read
