import pytest


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Write text or bytes to a scratch file. It outlives a test, so Hypothesis can use it."""
    folder = tmp_path_factory.mktemp("saved")

    def save(content, name="input.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
