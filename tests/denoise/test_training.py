import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch
from launching import under_torchrun
from reference import STORED
from scans import assert_same_weights

from torchfbp import IsingDenoiser, NeuralDenoiser, denoise, io
from torchfbp.cli import main
from torchfbp.denoise import checkpoint


@pytest.fixture
def folder(tmp_path):
    for number in range(4):
        blocks = torch.rand(4, 3 + number) > 0.5
        image = blocks.repeat_interleave(6, 0).repeat_interleave(6, 1)
        io.write_image(tmp_path / "clean" / f"{number}.png", image)
    return tmp_path / "clean"


def command(folder, name, *flags):
    sizes = ["--crop", "16", "--batch-size", "4", "--checkpoint-every", "5", "--device", "cpu"]
    return ["train", str(folder), "-o", str(folder.parent / name), *sizes, *flags]


@pytest.mark.parametrize("kind", ["ising", "neural"])
def test_training_learns_and_writes_its_records(folder, kind, capsys):
    assert (
        main(command(folder, "m.pt", "--model", kind, "--steps", "30", "--noise", "0.1:0.2")) == 0
    )
    header, *rows = (folder.parent / "m.metrics.csv").read_text().splitlines()
    assert header == "step,train_loss,val_loss,val_error,lam" and len(rows) == 6
    assert float(rows[-1].split(",")[2]) < float(rows[0].split(",")[2])
    assert (folder.parent / "m.curve.png").stat().st_size > 5000
    capsys.readouterr()
    assert main(command(folder, "m.pt")) == 1 and "exists" in capsys.readouterr().err
    assert main(command(folder, "m.pt", "--resume", "--seed", "1")) == 1
    assert "seed=0" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(folder):
    assert main(command(folder, "whole.pt", "--steps", "40")) == 0
    arguments = [sys.executable, "-m", "torchfbp", *command(folder, "cut.pt", "--steps", "40")]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        while not (folder.parent / "cut.pt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert checkpoint.read(folder.parent / "cut.pt")["training"]["step"] < 40
    assert (
        main(
            [
                "train",
                str(folder),
                "-o",
                str(folder.parent / "cut.pt"),
                "--resume",
                "--device",
                "cpu",
            ]
        )
        == 0
    )
    assert_same_weights(folder, "whole.pt", "cut.pt", 0)


def test_a_stored_version_1_run_resumes(folder):
    shutil.copy(STORED / "v1-ising.pt", folder.parent / "m.pt")
    assert main(command(folder, "m.pt", "--resume", "--steps", "15")) == 0
    metrics = checkpoint.read(folder.parent / "m.pt")["training"]["metrics"]
    assert [row["step"] for row in metrics] == [5, 10, 15]


@pytest.mark.slow
def test_two_processes_match_one(folder):
    assert main(command(folder, "one.pt", "--steps", "10")) == 0
    under_torchrun("-m", "torchfbp", *command(folder, "two.pt", "--steps", "10"))
    assert_same_weights(folder, "one.pt", "two.pt", 1e-5)


@pytest.mark.parametrize("make", [IsingDenoiser, lambda: NeuralDenoiser(channels=4)])
def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_checkpoint(folder, make):
    model, steps = make(), iter(range(100))
    next(model.parameters()).register_hook(
        lambda grad: grad * (torch.nan if next(steps) == 6 else 1)
    )
    images, path = denoise.CleanImages(folder, crop=16), folder.parent / "m.pt"
    with pytest.raises(FloatingPointError, match=r"not finite.*keeps step 5"):
        denoise.train(model, images, path, checkpoint_every=5, progress=False)
    assert all(value.isfinite().all() for value in denoise.load(path).parameters())
