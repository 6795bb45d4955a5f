import pytest

from aoi_env.traces.reader import read_trace


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **keywords):
        (tmp_path / "t.txt").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_trace(tmp_path / "t.txt", **keywords)

    return run
