import pytest

from cluspr.errors import InputError


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes text or bytes into the working directory, and gives the name back."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    return write


@pytest.fixture
def refusal(caplog):
    """The message with which a call is refused. It must be one line, and come with no warning."""

    def refusal(load, *args, **options):
        caplog.clear()
        with pytest.raises(InputError) as caught:
            load(*args, **options)
        assert str(caught.value).isprintable()
        assert not caplog.messages
        return str(caught.value)

    return refusal
