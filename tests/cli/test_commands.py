"""The demo, and what the commands import."""

import subprocess
import sys

import numpy as np
from PIL import Image
from scans import camera, save

from torchfbp import io
from torchfbp.cli import main


def test_demo_and_fit_commands(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--steps", "10"]) == 0
    rows = {line.split()[0]: line.split()[1] for line in capsys.readouterr().out.splitlines()[3:7]}
    assert float(rows["FBP"][:-1]) < float(rows["noisy"][:-1]) / 4 and {"BP", "TRW"} < rows.keys()
    assert Image.open(tmp_path / "demo.png").width > 1000
    clean, noisy, denoised, _ = io.read_grey(tmp_path / "photo.png").float().chunk(4, 1)
    assert (denoised - clean).std() < 0.6 * (noisy - clean).std()
    before, after = io.read_grey(tmp_path / "page.png").chunk(2, 1)
    assert before[:, :60].median() < 127 and 0.05 < (after[:, :60] == 0).float().mean() < 0.3
    io.write_image(tmp_path / "part.png", io.read_image(tmp_path / "noisy.png")[:96, :96])
    assert (
        main(["denoise", str(tmp_path / "part.png"), "-o", str(tmp_path / "out.png"), "--fit"]) == 0
    )
    assert (io.read_image(tmp_path / "out.png") != camera()[:96, :96]).float().mean() < 0.02
    assert main(["denoise", str(tmp_path / "part.png"), "-o", "x.png", "--device", "abacus"]) == 1


def test_help_does_not_import_torch():
    code = "import sys; sys.modules['torch'] = None\n"
    code += "from torchfbp.cli import main; main(['train', '--help'])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "--resume" in done.stdout


def test_denoising_does_not_wait_for_libraries_that_it_never_uses(tmp_path):
    grain = np.random.default_rng(0).normal(200, size=(320, 480))
    code = "import sys; from torchfbp.cli import main; status = main(); print(*sys.modules); "
    arguments = ["denoise", save(tmp_path / "a.png", grain), "-o", tmp_path / "b.png"]
    command = [sys.executable, "-c", code + "sys.exit(status)", *arguments]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch_geometric", "torchvision", "matplotlib"} & set(modules)
