import os

import pytest
import torch

# The workers of pytest-xdist, and the processes that tests start, share the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
