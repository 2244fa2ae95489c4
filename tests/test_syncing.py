"""Whether values may be read is decided for each thread and each block."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torchfbp import GridFBP
from torchfbp._core.syncing import may_sync, without_sync


def test_a_call_that_fails_gives_the_permission_back():
    with pytest.raises(ValueError, match="field"):
        GridFBP(tol=0)(torch.zeros(4, 4), 0.3)
    assert may_sync()


def test_inner_blocks_and_other_threads_keep_their_own():
    with without_sync(), ThreadPoolExecutor(1) as other:
        with without_sync():
            assert other.submit(may_sync).result()
        assert not may_sync()
    assert may_sync()
