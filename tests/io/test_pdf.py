"""Scanned PDFs in and out. The inputs are written by Pillow, Matplotlib and by hand."""

import io as memory
import zlib

import numpy as np
import pypdfium2 as pdfium
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image
from scans import cover, f_measure, flipped, run_denoise, save, white_page

from torchfbp import io
from torchfbp.io.images import read_scan

PAGE = white_page(28, 203, 301)
GREY = (235 - 200 * cover(28, 203, 301)).astype(np.uint8)


def handmade(path, pixels=GREY, dpi=200, page="", content="", data=None):
    """A page that shows `pixels` without loss, with more entries and more drawing."""
    height, width = pixels.shape
    across, down = 72 * width / dpi, 72 * height / dpi

    def stream(entries, data):
        return f"<< {entries} /Length {len(data)} >>\nstream\n".encode() + data + b"\nendstream"

    image = f"/Subtype /Image /Width {width} /Height {height} /ColorSpace /DeviceGray"
    font = "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica >>"
    objects = [
        b"<< /Type /Catalog /Pages 2 0 R >>",
        b"<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        f"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 {across} {down}] /Contents 4 0 R {page} "
        f"/Resources << /XObject << /I 5 0 R >> /Font << /F {font} >> >> >>".encode(),
        stream("", f"q {across} 0 0 {down} 0 0 cm /I Do Q {content}".encode()),
        stream(
            f"{image} /BitsPerComponent 8 /Filter /FlateDecode",
            data or zlib.compress(pixels.tobytes()),
        ),
    ]
    body, index = b"%PDF-1.4\n", "xref\n0 6\n0000000000 65535 f \n"
    for number, entry in enumerate(objects, 1):
        index += f"{len(body):010} 00000 n \n"
        body += b"%d 0 obj\n%s\nendobj\n" % (number, entry)
    end = f"trailer\n<< /Size 6 /Root 1 0 R >>\nstartxref\n{len(body)}\n%%EOF\n"
    path.write_bytes(body + (index + end).encode())
    return path


def contents(path):
    """Each page's size in points, and its one image's pixels and filters."""
    pages = list(pdfium.PdfDocument(path))
    images = [next(page.get_objects()) for page in pages]
    return [
        (pytest.approx(page.get_size(), abs=0.02), image.get_px_size(), image.get_filters())
        for page, image in zip(pages, images)
    ]


@pytest.mark.parametrize("dpi", [(300, 300), (204, 98), (73, 73), (599.5, 599.5)])
def test_one_bit_pages_come_out_pixel_for_pixel(tmp_path, dpi):
    noisy = flipped(PAGE, 0.1)
    (page,) = io.read_pages(save(tmp_path / "a.pdf", noisy, dpi=dpi))
    assert np.array_equal(page.pixels, noisy) and page.threshold is None
    assert page.dpi == pytest.approx(dpi, rel=1e-4)


@pytest.mark.parametrize("turns", range(4))
def test_a_turned_page_is_upright(tmp_path, turns):
    path = handmade(tmp_path / "a.pdf", page=f"/Rotate {90 * turns}")
    assert np.array_equal(io.read_grey(path), np.rot90(GREY, -turns))


def test_a_crop_box_is_what_is_read(tmp_path):
    path = handmade(tmp_path / "a.pdf", dpi=72, page="/CropBox [10 3 200 103]")
    assert np.array_equal(io.read_grey(path), GREY[100:200, 10:200])


def test_pages_keep_their_size_and_resolution_in_group_4(tmp_path, capsys):
    path = save(tmp_path / "a.pdf", flipped(PAGE, 0.01), dpi=(300, 300))
    save(path, np.dstack([GREY, GREY, GREY // 2 + 60]).swapaxes(0, 1), dpi=(150, 150), append=True)
    assert run_denoise(path, "-o", tmp_path / "b.pdf", "--confidence") == 0
    said = capsys.readouterr().err
    assert "page 2: grey or colour" in said and "warning" not in said
    for before, after in zip(contents(path), contents(tmp_path / "b.pdf"), strict=True):
        assert after == (before[0].expected, before[1], ["CCITTFaxDecode"])
    first, second = (page.pixels.numpy() for page in io.read_pages(tmp_path / "b.pdf"))
    assert f_measure(first, PAGE) > 0.98 and f_measure(second, PAGE.T) > 0.9
    assert len(io.read_pages(tmp_path / "b.pdf.confidence.tif")) == 2


def test_an_enlarged_page_keeps_its_size_on_paper(tmp_path):
    path = handmade(tmp_path / "a.pdf", (240 - 200 * cover(13, 100, 200)).astype(np.uint8), 100)
    assert run_denoise(path, "-o", tmp_path / "b.pdf") == 0
    assert contents(tmp_path / "b.pdf") == [((144, 72), (600, 300), ["CCITTFaxDecode"])]


@pytest.mark.parametrize(
    ("extra", "loss"),
    [
        ({"content": "BT 3 Tr /F 9 Tf 5 5 Td (hidden) Tj ET"}, "text layer"),
        ({"content": "1 w 5 3 m 100 3 l S"}, "vector content"),
        ({"page": "/Annots [<< /Subtype /Text /Rect [1 1 9 9] /Contents (hi) >>]"}, "comments"),
    ],
)
def test_what_is_not_a_picture_is_named(tmp_path, capsys, extra, loss):
    assert run_denoise(handmade(tmp_path / "a.pdf", **extra), "-o", tmp_path / "b.pdf") == 0
    assert any("warning" in line and loss in line for line in capsys.readouterr().err.splitlines())


def test_what_is_drawn_over_a_scan_is_in_the_picture(tmp_path):
    path = handmade(tmp_path / "a.pdf", content="0 0 36 36 re f")
    assert (io.read_grey(path)[-99:, :99] == 0).all()


def test_a_page_without_a_scan_is_drawn_at_300_dpi(tmp_path):
    figure = Figure((2, 1))
    figure.text(0.1, 0.4, "Only type")
    figure.savefig(tmp_path / "a.pdf")
    scan = read_scan(tmp_path / "a.pdf")
    assert scan.levels.shape == (300, 600) and scan.levels.min() == 0 and len(scan.left_out) == 2


def test_a_folder_keeps_its_pdfs_and_a_lone_one_gives_its_pages(tmp_path, capsys):
    io.write_image(tmp_path / "in" / "a.pdf", [torch.from_numpy(PAGE)] * 2, (200, 200))
    save(tmp_path / "in" / "b.png", PAGE)
    for number, (source, flags, names) in enumerate(
        [
            ("in", [], ["a.pdf", "b.png"]),
            ("in", ["--format=pdf"], ["a.pdf", "b.pdf"]),
            ("in", ["--format=tif"], ["a.tif", "b.tif"]),
            ("in/a.pdf", [], ["a-1.png", "a-2.png"]),
            ("in/a.pdf", ["--format=pdf"], ["a.pdf"]),
        ]
    ):
        assert run_denoise(tmp_path / source, "-o", tmp_path / str(number), *flags) == 0
        assert sorted(path.name for path in (tmp_path / str(number)).iterdir()) == names
    assert "sized for 300 dpi" in capsys.readouterr().err


def test_a_damaged_pdf_is_refused_and_not_read_as_blank_paper(tmp_path):
    path = handmade(tmp_path / "a.pdf", data=zlib.compress(GREY.tobytes())[:500])
    with pytest.raises(ValueError, match=r"a\.pdf.*page 1 is damaged"):
        io.read_grey(path)
    whole = memory.BytesIO()
    Image.fromarray(PAGE).save(whole, "PDF")
    for length in range(10, whole.tell() - 6, 97):
        path.write_bytes(whole.getvalue()[:length])
        with pytest.raises(ValueError, match=r"a\.pdf.*truncated"):
            io.read_pages(path)


def test_a_huge_page_is_refused_before_it_is_drawn(tmp_path):
    path = handmade(tmp_path / "a.pdf", dpi=2, content="0 0 9 9 re f")
    with pytest.raises(ValueError, match="larger than the limit"):
        io.read_pages(path)


def test_a_page_whose_image_cannot_be_found_gets_a_warning(tmp_path):
    path = handmade(tmp_path / "a.pdf")
    path.write_bytes(path.read_bytes().replace(b"/I Do", b"/J Do"))
    assert "the page is blank" in read_scan(path).left_out[0]
