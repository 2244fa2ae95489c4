"""An image in memory means the same in each usual dtype and layout, or the user is told."""

import warnings

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import torchfbp
from torchfbp import denoise, io, plot
from torchfbp.cli import main

GREY = skimage.data.camera()[::8, ::10].copy()
WHITE = torch.tensor(GREY > 127)
RGB = np.stack([GREY] * 3, 2)
FORMS = {
    "array": GREY,
    "mirrored array": GREY[::-1].copy()[::-1],
    "PIL": Image.fromarray(GREY),
    "PIL mask": Image.fromarray(WHITE.byte().numpy()),
    "channels last": torch.tensor(RGB),
    "channels last, array": RGB,
    "channels first": torch.tensor(RGB).movedim(2, 0),
    "black ink on a transparent layer": np.dstack([0 * RGB, 255 - GREY]),
    "16 bits": GREY.astype(np.uint16) * 257,
    "unit floats": torch.tensor(GREY) / 255,
    **{f"0/1 {dtype}": WHITE.to(dtype) for dtype in (torch.bool, torch.uint8, torch.int64)},
    **{f"0–255 {dtype}": torch.tensor(GREY).to(dtype) for dtype in (torch.int64, torch.float32)},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_a_dataset_reads_the_same_picture(form):
    noisy, clean = denoise.CleanImages([FORMS[form]], 1.0, transform=lambda image: image)[0]
    assert torch.equal(clean, WHITE.float()) and torch.equal(noisy, 1 - clean)


@pytest.mark.parametrize(
    "image", [GREY // 2, GREY.astype(np.uint16) * 16, GREY // 2 + 128, WHITE / 2]
)
def test_a_dataset_warns_if_splitting_leaves_one_colour(image):
    with pytest.warns(UserWarning, match="lost when split"):
        denoise.CleanImages([image])[0]


@pytest.mark.filterwarnings("error")
def test_a_blank_image_is_no_loss_and_a_row_is_no_image():
    assert denoise.CleanImages([0.9 + 0.01 * torch.randn(64, 64)])[0][1].all()
    with pytest.raises(ValueError, match="image 0 must have shape"):
        denoise.CleanImages(WHITE)[0]


def test_the_threshold_of_a_dark_image_is_a_share_of_its_depth():
    assert denoise.Binarize(0.1)(torch.tensor([[20, 30]]).byte()).tolist() == [[0, 1]]
    assert denoise.Binarize(0.1)(torch.tensor([[6000, 7000]]).to(torch.uint16)).tolist() == [[0, 1]]
    assert denoise.Binarize()(torch.tensor([[-2.0, 0.4, 0.6, 3.0]])).tolist() == [[0, 0, 1, 1]]


def test_a_transform_does_not_return_an_image_untouched():
    assert torch.equal(denoise.FlipNoise(1.0)(torch.tensor(GREY)).bool(), ~WHITE)
    for transform, image in [
        (denoise.FlipNoise(), GREY),
        (denoise.FlipNoise(), FORMS["PIL"]),
        (denoise.Binarize(), GREY),
    ]:
        with pytest.raises(TypeError, match="takes a tensor"):
            transform(image)
    for image in torch.tensor(GREY)[None], torch.tensor(GREY)[None].float():
        with pytest.raises(ValueError, match="divide an 8-bit image by 255"):
            denoise.PhotoNoise(25)(image)


@pytest.mark.parametrize("make", [denoise.IsingDenoiser, denoise.ColourPageDenoiser])
def test_a_denoiser_warns_of_channels_last(make):
    with pytest.warns(UserWarning, match="16 images 3 pixels wide"):
        make().denoise(torch.ones(16, 20, 3))


def test_the_page_model_says_how_it_reads_three_planes():
    model = denoise.ColourPageDenoiser(channels=4)
    with pytest.warns(UserWarning, match="three grey pages"):
        model.denoise(torch.ones(3, 16, 16))
    with warnings.catch_warnings(action="error"):
        model.denoise(torch.ones(3, 1, 16, 16))
    with pytest.raises(ValueError, match="1 for white, but holds 900"):
        model.denoise(torch.full((16, 16), 900).to(torch.uint16))


def test_writing_says_what_it_cannot_keep(tmp_path):
    with pytest.warns(UserWarning, match="written as white"):
        io.write_image(tmp_path / "a.png", torch.tensor(GREY).float())
    with pytest.raises(TypeError, match="int64"):
        io.write_image(tmp_path / "a.png", WHITE.long())
    with pytest.warns(UserWarning, match="look black"):
        io.write_image(tmp_path / "a.png", WHITE.byte())
    with pytest.raises(TypeError, match="not an array"):
        io.write_image(tmp_path / "a.png", GREY)


def test_a_panel_compares_colours_and_not_their_codes():
    figure = plot.denoising_panel({"same": WHITE}, 255 * WHITE.byte())
    assert figure.axes[1].get_title() == "same\n0.00% wrong"


def test_a_model_of_ones_own_is_not_taken_for_the_librarys(tmp_path):
    class Own(denoise.IsingDenoiser):
        pass

    with pytest.warns(UserWarning, match="will not rebuild"):
        denoise.save(Own(), tmp_path / "a.pt")
    with pytest.raises(TypeError, match="backbone"):
        denoise.train(torch.nn.Linear(1, 1), denoise.CleanImages([WHITE]), tmp_path / "b.pt")


def test_a_loss_asks_for_the_result_and_not_its_logits():
    out = torchfbp.GridFBP()(torch.zeros(1, 2, 2), 0.1)
    with pytest.raises(TypeError, match="whole result"):
        torchfbp.nn.belief_loss(out.logits, torch.zeros(1, 2, 2))


HORSE = torch.tensor(skimage.data.horse()[::4, ::4].copy())


def flipped(rate):
    return HORSE ^ (torch.rand(HORSE.shape, generator=torch.Generator().manual_seed(0)) < rate)


@pytest.mark.parametrize(
    "use",
    [
        denoise.Binarize(),
        denoise.FlipNoise(),
        denoise.IsingDenoiser().denoise,
        lambda mask: denoise.pretrained("specks").denoise(mask),
        lambda mask: denoise.IsingDenoiser().fit(noisy=mask, steps=1),
    ],
)
def test_a_mask_that_was_divided_by_255_is_not_erased_in_silence(use):
    with pytest.warns(UserWarning, match="lost when split"):
        use(HORSE[None] / 255)
    with warnings.catch_warnings(action="error", category=UserWarning):
        use(HORSE[None].float())
        use(torch.zeros(1, 20, 20))


def test_a_mask_in_a_palette_or_an_alpha_channel_is_not_erased_in_silence():
    indexed = Image.fromarray(HORSE.byte().numpy()).convert("P")
    indexed.putpalette([0, 0, 0, 128, 0, 0])
    with pytest.warns(UserWarning, match="lost when split"):
        denoise.Binarize()(indexed)
    white_on_nothing = np.dstack([255 * HORSE.byte().numpy()] * 4)
    for image in white_on_nothing, Image.fromarray(white_on_nothing):
        with pytest.warns(UserWarning, match="alpha channel"):
            denoise.CleanImages([image])[0]


def test_one_image_is_not_taken_for_its_rows():
    with pytest.warns(UserWarning, match="1 pixels wide"):
        denoise.IsingDenoiser().denoise(HORSE[..., None])
    with pytest.warns(UserWarning, match="not in a list"):
        denoise.CleanImages(RGB)


def test_a_dataset_reads_a_list_of_file_names(tmp_path):
    io.write_image(tmp_path / "a.png", HORSE)
    images = denoise.CleanImages([str(tmp_path / "a.png")], transform=lambda image: image)
    assert torch.equal(images[0][1], HORSE.float())


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.3])
def test_fitting_warns_if_the_clean_image_is_the_noisy_one(rate):
    for arguments in (flipped(rate),), (flipped(rate), HORSE):
        with pytest.warns(UserWarning, match="looks noisy"):
            denoise.IsingDenoiser().fit(*arguments, steps=1)
    with warnings.catch_warnings(action="error", category=UserWarning):
        denoise.IsingDenoiser().fit(HORSE, flipped(rate), steps=1)
        denoise.IsingDenoiser().fit(noisy=flipped(rate), steps=1)


@pytest.mark.parametrize("model", ["ising", "labels"])
@pytest.mark.parametrize(
    ("folders", "is_wrong"),
    [
        ("clean --noisy noisy", False),
        ("clean", False),
        ("noisy --noisy clean", True),
        ("noisy", True),
    ],
)
def test_training_warns_if_the_clean_folder_is_the_noisy_one(
    model, folders, is_wrong, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    io.write_image("clean/a.png", HORSE)
    io.write_image("noisy/a.png", flipped(0.1))
    options = f"-o m.pt --model {model} --steps 1 --crop 16 --batch-size 1"
    assert main(f"train {folders} {options}".split()) == 0
    assert ("look noisy themselves" in capsys.readouterr().err) == is_wrong


def test_an_image_is_not_a_field():
    with pytest.warns(UserWarning, match="never prefers state 0"):
        torchfbp.GridFBP()(HORSE[None], 0.2)
