"""A module that returns the layer's result trains alike on two processes and on one."""

import itertools

import pytest
import torch
import torch.distributed as dist
from launching import under_torchrun
from reference import F64, grid
from torch.nn.parallel import DistributedDataParallel

import torchfbp
from torchfbp.nn import CRF, GridCRF, belief_loss, surrogate_nll

MODES = {
    "default": {},
    "static_graph": {"static_graph": True},
    "find_unused_parameters": {"find_unused_parameters": True},
}
LAYERS = {
    "edges": lambda: torchfbp.FBP(learn_lam=True),
    "grid": lambda: torchfbp.GridFBP(learn_lam=True),
    "unrolled": lambda: torchfbp.GridFBP(learn_lam=True, tol=0, max_iter=3, backward="unrolled"),
    "CRF": lambda: CRF(2, "symmetric", edge_dim=2, max_iter=3),
    "GridCRF": lambda: GridCRF(2, guide_channels=2, max_iter=3),
}
LOSSES = {
    "beliefs": belief_loss,
    "likelihood": surrogate_nll,
    "pairs": lambda out, _: out.edge_beliefs[0][..., 0, 0].mean(),
}


class Network(torch.nn.Module):
    def __init__(self, layer, with_idle_parameter):
        super().__init__()
        self.features, self.layer = torch.nn.Linear(2, 1), LAYERS[layer]()
        self.coupling = torch.nn.Parameter(torch.tensor(0.3))
        self.idle = torch.nn.Parameter(torch.ones(1), requires_grad=with_idle_parameter)

    def forward(self, image):
        field = self.features(image)[..., 0]
        scores = torch.stack([self.coupling * field, -field], 1)
        if isinstance(self.layer, GridCRF):
            return self.layer(scores, image.movedim(3, 1))
        if isinstance(self.layer, CRF):
            features = image.view(9, 2)[grid(3, 3)].sum(0)
            return self.layer(scores.view(2, 9).T, grid(3, 3), features)
        if isinstance(self.layer, torchfbp.GridFBP):
            return self.layer(field, self.coupling)
        return self.layer(field.flatten(), grid(3, 3), self.coupling)


def trained(mode, layer, loss, samples):
    """The weights after three steps on the mean loss of some of each step's two samples."""
    torch.manual_seed(0)
    network = Network(layer, mode != "default").double()
    runner = DistributedDataParallel(network, **MODES[mode]) if dist.is_initialized() else network
    optimiser = torch.optim.SGD(network.parameters(), 0.1)
    for images in torch.randn(3, 2, 1, 3, 3, 2, dtype=F64):
        optimiser.zero_grad()
        for image in images[samples]:
            target = image[..., 0] > 0
            target = target.flatten() if layer in ("edges", "CRF") else target
            value = LOSSES[loss](runner(image), target)
            (value / len(samples)).backward()
        optimiser.step()
    return network.state_dict()


@pytest.fixture(scope="module")
def by_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    under_torchrun(__file__, str(folder))
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("mode", MODES)
def test_two_processes_match_one(mode, by_rank):
    for layer, loss in itertools.product(LAYERS, LOSSES):
        expected, half = (trained(mode, layer, loss, samples) for samples in ([0, 1], [0]))
        assert abs(expected["coupling"] - half["coupling"]) > 1e-5
        for weights in by_rank:
            torch.testing.assert_close(weights[mode, layer, loss], expected, atol=1e-8, rtol=0)


if __name__ == "__main__":
    import sys

    dist.init_process_group("gloo")
    cases, rank = itertools.product(MODES, LAYERS, LOSSES), dist.get_rank()
    torch.save({case: trained(*case, [rank]) for case in cases}, f"{sys.argv[1]}/{rank}.pt")
    dist.destroy_process_group()
