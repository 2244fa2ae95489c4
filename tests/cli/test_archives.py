"""Many files: resuming, sharing them among processes, and never one output over another."""

import os

import pytest
import torch
from launching import under_torchrun
from scans import flipped, run_denoise, save, white_page

from torchfbp import io
from torchfbp.denoise.pipeline.outputs import Job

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


@pytest.mark.slow
def test_torchrun_does_each_file_once_even_beside_a_bad_one(folder):
    (folder / "0.png").write_bytes(b"not an image")
    out = folder.parent / "out"
    said = under_torchrun("-m", "torchfbp", "denoise", str(folder), "-o", str(out), status=1)
    assert said.count("torchfbp: error") == 1 and len(list(out.iterdir())) == 5
    assert [said.count(f"wrote {out / str(number)}.png") for number in range(1, 6)] == [1] * 5


@pytest.mark.slow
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


def test_the_result_of_another_file_of_that_name_is_noticed(tmp_path, capsys):
    first, second = white_page(24), white_page(28)
    arguments = tmp_path / "a.png", "-o", f"{tmp_path}/out/"
    save(tmp_path / "a.png", 235 - 200 * ~first)
    assert run_denoise(*arguments) == run_denoise(*arguments) == 0
    assert "another picture" not in capsys.readouterr().err
    os.utime(save(tmp_path / "a.png", 235 - 200 * ~second), (0, 0))
    assert run_denoise(*arguments, "--skip-existing") == 0
    assert "does not look like its result" in capsys.readouterr().err
    assert run_denoise(*arguments) == 0
    assert "another picture" in capsys.readouterr().err


def test_a_later_file_does_not_inherit_a_name(folder):
    arguments = folder, "-o", folder.parent / "out", "--format=pdf", "--skip-existing"
    assert run_denoise(*arguments) == 0
    save(folder / "0.bmp", ~PAGE)
    assert run_denoise(*arguments) == 0
    assert io.read_image(folder.parent / "out" / "0.bmp.pdf").float().mean() < 0.5


def test_a_scan_beside_the_input_is_not_replaced(tmp_path, capsys):
    io.write_image(tmp_path / "a.pdf", [torch.from_numpy(PAGE)] * 2)
    assert run_denoise(tmp_path / "a.pdf", "-o", tmp_path) == 0
    assert run_denoise(tmp_path / "a.pdf", "-o", tmp_path) == 0
    original = save(tmp_path / "a-2.png", 200 - 90 * PAGE).read_bytes()
    assert run_denoise(tmp_path / "a.pdf", "-o", tmp_path) == 1
    assert (tmp_path / "a-2.png").read_bytes() == original


def test_scans_of_one_name_and_size_are_not_taken_for_the_same_work(tmp_path):
    job = Job(tmp_path / "a.bmp", tmp_path / "b.png", frozenset())
    descriptions = {save(job.source, page) and job.description() for page in (PAGE, ~PAGE, PAGE)}
    assert len(descriptions) == 2
