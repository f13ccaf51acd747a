"""A file that another program holds open, as Windows lets it, must cost no result."""

import pytest

from lorentz_gym.runtime.files import write_atomically, write_csv


def test_a_locked_table_is_written_beside_itself_until_it_is_free(locked, tmp_path):
    path = write_csv(tmp_path / "table.csv", [{"n": 1}])
    locked.add("table.csv")
    with pytest.warns(UserWarning, match=r"table\.csv is locked.*table\.new\.csv"):
        aside = write_csv(path, [{"n": 2}])
    assert (path.read_text(), aside.read_text()) == ("n\n1\n", "n\n2\n")
    locked.clear()
    assert write_csv(path, [{"n": 3}]) == path and list(tmp_path.iterdir()) == [path]


def test_a_brief_lock_is_waited_out_and_a_lasting_one_explained(locked, tmp_path, monkeypatch):
    locked.add("file")
    with pytest.raises(PermissionError, match=r"open in another program\. Close it"):
        write_atomically(tmp_path / "file", b"new", patience=0)
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr("time.sleep", lambda _: locked.clear())
    write_atomically(tmp_path / "file", b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
