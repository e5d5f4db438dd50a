"""A progress bar never costs a result."""

import errno
import io
import sys

import pytest

from jaxbounds._src.base.progress import progress_bar


class Broken(io.StringIO):
    def write(self, text):
        raise OSError(errno.EPIPE, "Broken pipe")


CLOSED = io.StringIO()
CLOSED.close()


@pytest.mark.parametrize("stream", [None, CLOSED, Broken()], ids=["missing", "closed", "broken"])
@pytest.mark.parametrize("show", [None, False, True])
def test_a_bar_needs_no_standard_error(monkeypatch, stream, show):
    monkeypatch.setattr(sys, "stderr", stream)
    assert list(progress_bar(show, iterable=range(3))) == [0, 1, 2]
    with progress_bar(show, total=2) as bar:
        bar.set_description_str("drawn at once")
        bar.update()


def test_a_bar_that_is_asked_for_is_drawn(capsys):
    with progress_bar(True, total=2) as bar:
        bar.set_description_str("halfway")
    assert "halfway" in capsys.readouterr().err
