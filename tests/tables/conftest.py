import pytest

import dippi_llm as dl


@pytest.fixture
def read(tmp_path):
    """Save text or bytes under a name, and read the file."""

    def save_and_read(content, name="data.csv", columns=("text", "stars"), **keywords):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dl.read_table(path, columns=columns, **keywords)

    return save_and_read
