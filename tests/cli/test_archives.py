"""Many files: resuming, sharing them among processes, and never one output over another."""

import os

import pytest
import torch
from launching import under_torchrun
from scans import flipped, run_denoise, save, white_page

from torchfbp import io

PAGE = flipped(white_page(28, 64, 96), 0.01)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(6):
        save(tmp_path / "in" / f"{number}.png", PAGE)
    return tmp_path / "in"


def test_skip_existing_does_only_what_is_missing(folder, capsys):
    out = folder / "out"
    io.write_image(folder / "book.tif", [torch.from_numpy(PAGE)] * 3)
    arguments = folder, "-o", out, "--confidence", "--format=png", "--skip-existing"
    assert run_denoise(*arguments) == 0
    whole = {path: path.read_bytes() for path in out.iterdir()}
    (out / "0.png").unlink(), (out / "1.confidence.png").unlink(), (out / "book-3.png").unlink()
    (out / "2.png").write_bytes(b"")
    os.utime(out / "3.png", (0, 0))
    capsys.readouterr()
    assert run_denoise(*arguments) == 0
    said = capsys.readouterr().err
    assert (said.count("wrote"), said.count("skipped"), said.count("newer")) == (4, 3, 1)
    assert {path: path.read_bytes() for path in out.iterdir()} == whole and "left out" not in said


def test_torchrun_does_each_file_once_even_beside_a_bad_one(folder):
    (folder / "0.png").write_bytes(b"not an image")
    out = folder.parent / "out"
    said = under_torchrun("-m", "torchfbp", "denoise", str(folder), "-o", str(out), status=1)
    assert said.count("torchfbp: error") == 1 and len(list(out.iterdir())) == 5
    assert [said.count(f"wrote {out / str(number)}.png") for number in range(1, 6)] == [1] * 5


def test_a_process_that_runs_it_alone_under_torchrun_does_every_file(folder):
    (folder.parent / "alone.py").write_text(
        "import os, sys\nfrom torchfbp.cli import main\n"
        "for _ in range(2 * (os.environ['RANK'] == '1')):\n    main(sys.argv[1:])\n"
    )
    program = str(folder.parent / "alone.py"), "denoise", str(folder), "-o", f"{folder}-out"
    assert under_torchrun(*program).count("wrote") == 12


def test_what_a_folder_also_holds_is_named(folder, capsys):
    (folder / "later").mkdir(), (folder / "photo.heic").touch(), (folder / "Thumbs.db").touch()
    assert run_denoise(folder, "-o", folder.parent / "out") == 0
    assert "left out: later/, photo.heic\n" in capsys.readouterr().err


@pytest.mark.parametrize("other", ["a-2.png", "a-1.removed.png"])
def test_no_output_replaces_that_of_another_file(tmp_path, capsys, other):
    io.write_image(tmp_path / "in" / "a.tif", [torch.ones(9, 9)] * 2)
    save(tmp_path / "in" / other, PAGE)
    assert run_denoise(tmp_path / "in", "-o", tmp_path / "out", "--format=png", "--removed") == 1
    assert "of another image" in capsys.readouterr().err
    assert io.read_image(tmp_path / "out" / other).shape == PAGE.shape
