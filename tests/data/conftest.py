import pytest


@pytest.fixture
def file(tmp_path):
    def write(content, name="input.csv"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write
