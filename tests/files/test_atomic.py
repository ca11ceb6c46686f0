import pytest

from bilevel.errors import InputError
from bilevel.files.atomic import whole_file, whole_folder


def contents(folder):
    return {file.name: file.is_dir() or file.read_text() for file in folder.iterdir()}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / "a") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


def test_a_failed_folder_never_appears(tmp_path):
    with pytest.raises(InputError, match="cannot write"), whole_folder(tmp_path / "out") as draft:
        (draft / "a").write_text("new")
        (draft / "missing" / "b").write_text("new")
    assert contents(tmp_path) == {}


def test_only_files_of_the_same_name_are_replaced(tmp_path):
    for name in ("a", "thesis"):
        (tmp_path / name).write_text("old")
    with whole_folder(tmp_path) as draft:
        for name in ("a", "b"):
            (draft / name).write_text("new")
    assert contents(tmp_path) == {"a": "new", "b": "new", "thesis": "old"}


def test_a_merge_that_fails_midway_is_undone(tmp_path):
    for name in ("a", "z"):
        (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match="cannot write"), whole_folder(tmp_path) as draft:
        (draft / "z").mkdir()
        for name in ("a", "b", "z/c"):
            (draft / name).write_text("new")
    assert contents(tmp_path) == {"a": "old", "z": "old"}


def test_files_and_folders_do_not_replace_each_other(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="a folder"), whole_file(tmp_path):
        pass
    with pytest.raises(InputError, match="a file"), whole_folder(tmp_path / "a"):
        pass
    assert contents(tmp_path) == {"a": "old"}
