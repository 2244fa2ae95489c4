"""`torchfbp check` passes right kernels, and fails wrong ones."""

import pytest
from interpreter import needs_interpreter

from torchfbp.cli import check_cases, main
from torchfbp.kernels.eager.updates import IsingUpdate

ISING = check_cases.CASES[:2]


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(check_cases, "_TIMED_SECONDS", 0)
    monkeypatch.setattr(check_cases, "_timed_side", lambda *_: 8)


def rows(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")][2:]


def test_it_prints_versions_errors_and_times(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    text = capsys.readouterr().out
    assert "torch 2." in text and "runs on numba" in text and "All 22 checks passed" in text
    _, name, result, *numbers = rows(text)[0]
    assert (name, result) == ("numba", "ok") and len(numbers) == 6
    assert all(0 < float(error) < 1e-4 for error in numbers[:2])


def test_a_wrong_gradient_gives_status_1_and_no_time(monkeypatch, capsys):
    right = IsingUpdate.vjp
    monkeypatch.setattr(IsingUpdate, "vjp", lambda *given: 1.05 * right(*given))
    monkeypatch.setattr(check_cases, "CASES", ISING[:1])
    assert main(["check", "--device", "cpu"]) == 1
    printed = capsys.readouterr()
    of_numba, of_torch = rows(printed.out)
    assert of_numba[2] == "ok" and of_torch[2] == "WRONG" and len(of_torch) == 5
    assert "1 of 2 checks did not pass" in printed.err


def test_a_back_end_that_cannot_run_gives_its_reason_once(monkeypatch, capsys):
    monkeypatch.setattr(IsingUpdate, "send", lambda *_: 1 / 0)
    monkeypatch.setattr(check_cases, "CASES", ISING)
    assert main(["check", "--device", "cpu"]) == 1
    printed = capsys.readouterr()
    assert [row[2] for row in rows(printed.out)] == ["ok", "FAILED"] * 2
    assert "Ising, lattice (and 1 more): ZeroDivisionError" in printed.err


@pytest.mark.parametrize("flags", [["--all"], ["--backend", "triton"], ["--device", "abacus"]])
def test_what_cannot_be_checked_here_is_refused_at_once(flags, monkeypatch, capsys):
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    assert main(["check", "--device", "cpu", *flags]) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1


@needs_interpreter
@pytest.mark.slow
def test_in_the_interpreter_it_compares_triton_and_times_nothing(monkeypatch, capsys):
    from torchfbp.kernels.triton import listing

    monkeypatch.setattr(check_cases, "CASES", ISING)
    monkeypatch.setattr(listing, "TRIALS", listing.TRIALS[-3:])
    assert main(["check", "--device", "cpu", "--backend", "triton", "--all"]) == 0
    text = capsys.readouterr().out
    assert len(rows(text)) == 5 and "spins, float64 | triton | ok" in text and "| ms" not in text
