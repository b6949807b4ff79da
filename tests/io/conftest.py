import pytest

import qmt_plugin as qmt


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read it."""

    def read(content, reader=qmt.read_counts, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, **options)

    return read
