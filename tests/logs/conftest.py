import pytest

from probe_estimation.logs import read_log


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it as a log."""

    def save_and_read(content, *args, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, *args, **options)

    return save_and_read
