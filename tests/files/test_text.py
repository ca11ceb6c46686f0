import pytest

from bilevel.errors import InputError
from bilevel.files.text import MAX_FILE_BYTES, read_text

TEXT = "bus = 1\nname = 'Zürich – 5 €'\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("content", "message"), [(b"one\ntwo\0 and more", "line 2"), (b"\xff\xfea", "utf-16")]
)
def test_what_is_not_text(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a")


def test_what_cannot_be_read(tmp_path):
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(MAX_FILE_BYTES + 1)
    for name, message in (("huge", "limit of 256 MB"), ("gone", "no such file"), ("", "a folder")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)
