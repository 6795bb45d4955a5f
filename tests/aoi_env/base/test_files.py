import os
import time

import pytest

from aoi_env.base import caches, files


def test_a_failed_write_leaves_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(OSError, match=r"kept\.txt: it cannot be written.*make room"), files.atomic(path) as scratch:
        scratch.write_text("half")
        assert path.read_text() == "old"
        raise OSError(28, "No space left on device", str(scratch))
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_a_folder_that_cannot_be_made_is_reported_under_the_files_name(tmp_path):
    (tmp_path / "file").write_text("")
    for attempt in (files.check_writable, lambda path: files.write_text(path, "new")):
        with pytest.raises(OSError, match=r"page\.html: it cannot be written") as caught:
            attempt(tmp_path / "file" / "page.html")
        assert "partial" not in str(caught.value)


@pytest.mark.parametrize("refusals", [3, 100])
def test_replacing_is_tried_again_while_a_reader_holds_the_file(tmp_path, monkeypatch, refusals):
    tries, replace = [], os.replace

    def as_on_windows(*paths):
        tries.append(1)
        if len(tries) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    if refusals == 3:
        files.write_text(tmp_path / "a", "new")
    else:
        with pytest.raises(PermissionError):
            files.write_text(tmp_path / "a", "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["new" if refusals == 3 else "old"]


def test_pruning_drops_the_entries_used_longest_ago_and_nothing_else(tmp_path):
    entries = [tmp_path / f"{digit * 32}.npz" for digit in "abcd"]
    for age, path in enumerate([*entries, tmp_path / "thesis.npz"]):
        path.write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    caches.mark_used(entries[3])
    caches.prune(tmp_path, 250)
    assert sorted(tmp_path.iterdir()) == [entries[0], entries[3], tmp_path / "thesis.npz"]
