import gzip
import math

import pytest
import torch
from reference import DATA, clique, close, enumerate_model, model, needs_data
from uai_text import JOINT, TEXT

from torchfbp import exact, io


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace(" ", "\t"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.strip(),
        ("# café\n" + TEXT.replace("\n", " # 7\n")).encode("latin-1"),
        TEXT.lower(),
        TEXT.replace("0.00001", "1e-05"),
        TEXT.replace("MARKOV", "BAYES"),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
    ids=range(13),
)
def test_spellings_of_one_model(file, content):
    data = io.read_uai(file(content))
    close(exact(data).log_z, JOINT.sum().log())
    close(exact(data).edge_beliefs[0, :2], JOINT / JOINT.sum())
    assert data.num_states.tolist() == [2, 3]


def test_entries_beyond_float64_and_constant_factors(file, tmp_path):
    data = io.read_uai(file("MARKOV 1 2 2 1 0 0 2 5.4e-325 0 1 1e400"))
    expected = math.log(5.4) + 75 * math.log(10)
    close(exact(data).log_z, expected)
    io.write_uai(tmp_path / "again.uai", data)
    close(exact(io.read_uai(tmp_path / "again.uai")).log_z, expected)


@pytest.mark.parametrize(
    ("text", "column"), [("0", slice(None)), ("1 1 2", 2), ("1\n1 1 2\n", 2), ("1\n0", slice(None))]
)
def test_forms_of_evidence(file, text, column):
    data = io.read_uai(file(TEXT), file(text, "e.evid"))
    close(exact(data).log_z, JOINT[:, column].sum().log())


@pytest.mark.parametrize(
    "text", ["1 5 0", "1 0 2", "2 0 1", "2 0 1 0 0", "2\n1 0 1\n1 0 0", "x", ""]
)
def test_bad_evidence_names_its_file(file, text):
    with pytest.raises(ValueError, match=r"e\.evid"):
        io.read_uai(file(TEXT), file(text, "e.evid"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT[:-10], "line 14: the file ends in the table of factor 1"),
        (TEXT.replace("4 0 6", "4 -1 6"), "line 10: .* negative"),
        (TEXT.replace("4 0 6", "4 nan 6"), "line 10: .* not a number"),
        (TEXT.replace("4 0 6", "4 0,5 6"), "line 10: .* not a number"),
        (TEXT.replace("2 1 0", "2 1 2"), "line 6: a variable of factor 1"),
        (TEXT + "7", "line 16: there is more"),
        ("MARKOV\n1000000000000\n2 2", "line 2: the number of variables"),
        ("MARKOV 2 999999 999999 1 2 0 1", "past the limit"),
        ("MARKOV 3 2 2 2 2 1 0 3 0 1 1", "factor 1 names variable 1 twice"),
        ("MARKOV 3 9999 9999 9999 1 3 0 1 2", "past the limit"),
        ("", "is empty"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "gzip"),
    ],
    ids=range(12),
)
def test_damage_is_located(file, content, message):
    with pytest.raises(ValueError, match=message):
        io.read_uai(file(content))


@pytest.mark.parametrize("kind", ["ising", "tables", "potts"])
def test_written_models_read_back(tmp_path, kind):
    data = model(clique(4).flip(0), kind)
    io.write_uai(tmp_path / "m.uai.gz", data)
    io.write_evidence(tmp_path / "e", {2: 1, 0: 0})
    again, truth = exact(io.read_uai(tmp_path / "m.uai.gz")), enumerate_model(data)
    close(again.log_z, truth.log_z)
    close(again.node_beliefs, truth.node_beliefs)
    assert io.read_evidence(tmp_path / "e") == {0: 0, 2: 1}


@needs_data
@pytest.mark.parametrize("name", ["Grids_11", "Segmentation_11"])
def test_published_answers(name):
    out = exact(io.read_uai(DATA / "uai" / f"{name}.uai"))
    log10_z = float((DATA / "uai" / f"{name}.uai.PR").read_text().split()[1])
    marginals = [float(w) for w in (DATA / "uai" / f"{name}.uai.MAR").read_text().split()[2:]]
    close(out.log_z / math.log(10), log10_z, 1e-3)
    close(out.node_beliefs, torch.tensor(marginals).view(-1, 3)[:, 1:], 1e-5)
