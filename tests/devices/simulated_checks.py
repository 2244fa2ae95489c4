"""The part of the device tests that runs in the process of the simulated device."""

from contextlib import chdir, contextmanager
from functools import partial
from unittest import mock

import device_cases
import pages
import pytest
import torch
from factor_models import Spec, loopy
from interpreter import watched
from reference import ROOT, close, grid, model, truncated
from simulated_device import DEVICE, simulated, without_float64
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP, GridFBP
from torchfbp.nn import belief_loss, surrogate_nll, true_nll


def case(name, folder):
    with simulated():
        device_cases.check(name, DEVICE, folder)


def tutorial(name, folder):
    """The page with this device in place of CUDA, and with less work."""
    text = (ROOT / "docs" / "tutorials" / f"{name}.md").read_text(encoding="utf-8")
    text = text.replace('"cuda" if torch.cuda.is_available() else "cpu"', f'"{DEVICE}"')
    text = text.replace("300 * 8", "2 * 8").replace("[32, 64, 128, 256]", "[8]")
    with simulated() as counts, chdir(folder), mock.patch("torch.accelerator.synchronize"):
        pages.run(text)
    assert counts.launches


def step(name):
    with simulated() as counts:

        @contextmanager
        def without_synchronising():
            counts.syncs.clear()
            yield
            assert not counts.syncs, counts.syncs

        device_cases.check_step(name, DEVICE, without_synchronising)


def triton_step(name):
    """The host's side of Triton on this device, with the kernels interpreted on its memory."""
    from torchfbp.kernels import registry
    from torchfbp.kernels.triton import launching, listing, sweeps

    def launch(*arguments, **options):
        assert all(each.device == DEVICE for each in arguments if torch.is_tensor(each))
        launching.launch(*(getattr(each, "host", each) for each in arguments), **options)

    with (
        mock.patch.dict(registry._BACKENDS, triton=("triton.listing", lambda *_: None)),
        mock.patch.object(listing, "why_untrusted", return_value=None),
        mock.patch.object(sweeps, "launch", launch),
        watched() as traffic,
    ):
        if name == "guard":
            with simulated():
                for variant, trial in listing.TRIALS[:2]:
                    trial(variant._replace(lanes=8), DEVICE)
        else:
            step(name)
    assert {"sweep", "vjp"} <= {kernel for kernel, _ in traffic.launches}


def the_device_keeps_the_rules_of_cuda():
    with simulated() as counts:
        ones = torch.ones(4000, device=DEVICE)
        assert not counts.syncs and (ones * torch.tensor(2.0)).sum().item() == 8000
        assert counts.syncs.total() == 1
        for misuse in (
            lambda: ones + torch.ones(4000),
            lambda: torch.zeros(()).add_(ones[0]),
            lambda: torch.rand(2, device=DEVICE, generator=torch.Generator()),
            lambda: ones.kthvalue(1),
            ones.numpy,
        ):
            with pytest.raises((RuntimeError, TypeError), match=r"device|numpy"):
                misuse()
        terms, index = torch.randn(4000, device=DEVICE), ones.long()
        assert len({ones[:2].scatter_add(0, index, terms)[1].item() for _ in range(5)}) > 1
        torch.set_float32_matmul_precision("high")
        rounded = terms.view(-1, 1) @ ones[:1, None]
        torch.set_float32_matmul_precision("highest")
        assert 1e-5 < (rounded[:, 0] - terms).abs().max() < 1e-2


def no_float64(kind):
    """Every question about a batch of models, with an offset given as a Python number."""
    spec = loopy(zeros=0.2) if kind == "factors" else Spec(model(grid(2, 3), kind))
    data = spec.data.clone().apply(lambda t: t.float() if t.is_floating_point() else t)
    data.log_offset, truth = 1000.5, spec.truth()
    log_z, best = truth.log_z + 1000.5, truth.scores.max() + 1000.5
    with without_float64():
        with pytest.raises(TypeError, match="no float64"):
            torch.zeros(1, device=DEVICE).double()
        batch = Batch.from_data_list([data, data]).to(DEVICE)
        batch.x.requires_grad_()
        layer, labels = FBP(0.5), torch.zeros(12, dtype=torch.long, device=DEVICE)
        out = layer(batch)
        (belief_loss(out, labels) + surrogate_nll(out, labels) + true_nll(out, labels)).backward()
        close(out.log_z.detach().cpu(), layer(data).log_z, 1e-3)
        close(torchfbp.exact(batch).node_beliefs[:6].detach().cpu(), truth.node_beliefs, 1e-4)
        close(layer.estimate(batch).log_z.cpu(), log_z, 0.1)
        found, decoded = torchfbp.bounds(batch).to("cpu"), torchfbp.decode(batch).to("cpu")
        assert (found.lower <= log_z + 1e-5).all() and (found.upper >= log_z - 1e-5).all()
        close(decoded.score, best, 1e-3)
        assert (decoded.upper >= best - 1e-5).all()
        assert torchfbp.sample(batch, 4).states.shape == (4, 12)


def evidence_is_summed_in_float64_for_a_bound():
    """In float32, 1e8 + 1 − 1e8 is 0."""
    field, up = torch.tensor([1e8, 1, -1e8]), torch.ones(3, dtype=torch.long)
    data = Data(field, grid(1, 3), torch.zeros(2), evidence=up)
    with without_float64():
        found = torchfbp.bounds(data.to(DEVICE))
        assert found.lower.item() <= 1 <= found.upper.item()
        image, observed = (each.view(1, 1, 3).to(DEVICE) for each in (field, up))
        assert GridFBP().decode(image, 0.0, evidence=observed).upper.item() >= 1


def costs(run, *inputs):
    with simulated() as counts:
        moved = [tensor.to(DEVICE) for tensor in inputs]
        counts.syncs.clear()
        return run(*moved), counts


def convergence_is_not_tested_every_sweep():
    out, counts = costs(lambda field: GridFBP(0)(field, 1.0), torch.randn(1, 12, 12))
    assert 0 < counts.syncs.total() <= 7 + out.iterations / 5, counts  # 7 to check and to report


def launches_grow_with_the_sweeps_and_not_with_the_size():
    def launches(sweeps, side):
        run = lambda field: GridFBP(tol=0, max_iter=sweeps)(field, 0.3).node_beliefs  # noqa: E731
        return costs(run, torch.randn(2, side, side))[1].launches

    assert launches(2, 4) == launches(2, 16) < launches(3, 4) <= launches(2, 4) + 12


def a_shared_table_makes_no_array_of_k_squared_an_edge():
    def train(field, table):
        for options in device_cases.FIXED.values():
            out = GridFBP(**options)(field.requires_grad_(), table.requires_grad_())
            out.logits[0, 0].sum().backward()
        return out.messages

    messages, counts = costs(train, torch.randn(1, 21, 32, 32), torch.randn(21, 21))
    # The products are in float64, on a padded lattice.
    assert counts.largest <= 2.3 * messages.nbytes and not counts.syncs


def a_compatibility_makes_no_array_of_k_squared_an_edge():
    def solve(band, field, w, mu):
        return GridFBP(tol=0, max_iter=2)(field, w, compatibility=mu, band=band).detach()

    mu = truncated(64, 2).float()
    inputs, found = (torch.randn(1, 64, 16, 16), torch.rand(1, 2, 16, 16), mu), {}
    for band in 1, None:
        out, found[band] = costs(partial(solve, band), *inputs)
        assert found[band].largest <= 9 * out.messages.nbytes and not found[band].syncs
    assert found[1].launches < found[None].launches


def a_table_that_is_cut_off_does_not_count_as_converged():
    field, table = 1e4 * torch.eye(5)[:2], 1e3 * torch.eye(5)
    run = lambda x, index, table: FBP(tol=0, max_iter=5)(x, index, table).converged  # noqa: E731
    assert run(field, grid(1, 2), table) and not costs(run, field, grid(1, 2), table)[0]


def what_cannot_be_read_is_asserted_by_the_device():
    with simulated():
        field, layer = torch.zeros(1, 2, 2, device=DEVICE), GridFBP(tol=0, max_iter=1)
        close(belief_loss(layer(field, 0.3), field).cpu(), 0.693147, 1e-6)
        for name, misuse in (
            ("target", lambda: belief_loss(layer(field, 0.3), field - 1)),
            ("evidence", lambda: layer(field, 0.3, evidence=field.long() + 2)),
            ("lam", lambda: layer(field, 0.3, lam=field.sum() + 2)),
            ("noisy", lambda: torchfbp.IsingDenoiser().to(DEVICE)(field + 255)),
        ):
            with pytest.raises(RuntimeError, match=f"{name} must be"):
                misuse()
