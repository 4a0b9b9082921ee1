"""chaospy's tables on disk."""

import numpy as np

from dbfe_fem.stochastic.remembered import on_disk


def test_a_table_is_made_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    made = []
    table = on_disk(lambda count: made.append(count) or np.arange(count))
    assert [table(count).sum() for count in (3, 4, 3)] == [3, 6, 3] and made == [3, 4]
    for file, length in zip((tmp_path / "dbfe_fem").iterdir(), (0, 130), strict=True):
        file.write_bytes(file.read_bytes()[:length])
    assert [table(count).sum() for count in (3, 4, 4)] == [3, 6, 6] and made == [3, 4, 3, 4]


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert on_disk(np.arange)(4).sum() == 6
