"""A write that fails leaves the file that was there, and one that succeeds keeps its standing."""

import errno
import os
import stat
import sys

import pytest

import ate_pct as ap
from ate_pct.cli import main
from ate_pct.files import write_file

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs links, pipes and modes")


@pytest.fixture
def full_disk(monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)


@pytest.mark.parametrize(
    ("flag", "name"), [("-o", "old.tex"), ("--plot", "old.svg"), ("--save-data", "old.csv")]
)
def test_a_full_disk_leaves_the_commands_old_file(flag, name, tmp_path, full_disk, capsys):
    (tmp_path / name).write_text("old")
    assert main(["demo", flag, str(tmp_path / name)]) != 0
    assert "No space" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "old"}


def test_a_full_disk_leaves_an_old_table(tmp_path, full_disk):
    table = ap.table(ap.fit("log(wage) ~ effect(trained)", ap.datasets.training(300)))
    for ending in ("txt", "csv", "docx", "xlsx"):
        (path := tmp_path / f"old.{ending}").write_text("old")
        with pytest.raises(ap.AtePctError, match="No space"):
            table.save(path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 4


@posix
def test_a_link_stays_and_a_private_file_stays_private(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    link.symlink_to(target)
    write_file(link, "first")
    target.chmod(0o600)
    write_file(link, "second")
    assert link.is_symlink()
    assert target.read_text() == "second"
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "kept").write_text("old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to any file
    with pytest.raises(ap.AtePctError, match="Permission denied"):
        write_file(path, "new")
    assert path.read_text() == "old"


@posix
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, "table")
        assert reader.read() == b"table"
    assert pipe.is_fifo()


@posix
def test_output_that_the_shell_sent_to_a_file_is_added_to(tmp_path, capfd):
    print("before", end=" ")
    write_file("/dev/stdout", "table")
    assert capfd.readouterr().out == "before table"
    (log := tmp_path / "log").write_text("before ")
    with log.open("a") as held:
        write_file(f"/dev/fd/{held.fileno()}", "table")
    assert log.read_text() == "before table"
