"""A later torch, PyG or Numba may lack any of its private names. Each is hidden in turn."""

import ast
import os
import re
import subprocess
import sys

import pytest
import torch
from reference import ROOT, grid, model
from torch.fx.experimental import proxy_tensor
from torch_geometric.data import Batch

import torchfbp
from torchfbp._core import pyg_private

PACKAGE = ROOT / "torchfbp"
HOMES = {"torch_private.py", "pyg_private.py", "numba_private.py"}
# Each name, with a part of what a user is told without it. None: it costs only time, in silence.
TOLD = {
    "torch._C:_are_functorch_transforms_active": "cannot run under torch.func",
    "torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack": "cannot run under",
    "torch._subclasses.fake_tensor:is_fake": "a little longer",
    "torch._C._functorch:is_legacy_batchedtensor": "a little longer",
    "torch:_disable_dynamo": None,
    "torch:_assert_async": "waits for the device",
    "torch._C._autograd:_top_saved_tensors_default_hooks": "inside a checkpoint",
    "torch.utils._pytree:register_pytree_node": "results are not pytrees",
    "torch.utils._pytree:GetAttrKey": None,
    "torch:Tensor._indices": "must be coalesced",
    "torch:Tensor._version.__get__": "cost a comparison",
    "torch:Tensor._base.__get__": "may be called stale",
    "torch.compiler:_is_exporting_flag": None,
    "torch._C:__file__": None,
    "torch.fx.experimental._config:use_duck_shape": None,
    "torch_geometric.data.batch:collate": "drops the factors",
    "torch_geometric.data.in_memory_dataset:collate": "drops the factors",
    "numba.core.cpu:CPUTargetOptions._nrt": "no option _nrt",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper": "no option no_cfunc_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper": "no option no_cpython_wrapper",
    "numba.core.cpu:CPUTargetOptions.forceinline": "no option forceinline",
    "numba.core.caching:FunctionCache": "compiles its loops again",
    "numba.core.codegen:JITCPUCodegen.magic_tuple": "compiles its loops again",
    "numba.core.compiler:CompileResult._rebuild": "compiles its loops again",
    "numba.core.compiler:CompileResult._reduce": "compiles its loops again",
    "numba.core.serialize:dumps": "compiles its loops again",
    "numba.core.dispatcher:Dispatcher._compile_for_args": "Ctrl-C may be lost",
    **{
        f"numba.core.cgutils:{name}": f"no numba.core.cgutils.{name}"
        for name in ("get_or_insert_function", "pack_array", "unpack_tuple", "voidptr_t")
    },
}
# Only torchfbp is denied the names. The libraries still need them, as a later version would not.
PROGRAM = """
import pkgutil, sys, warnings
import torch
resolve, asked = pkgutil.resolve_name, set()
def hiding(path):
    asked.add(path)
    if path in sys.argv:
        raise AttributeError(path)
    return resolve(path)
pkgutil.resolve_name = hiding
torch.set_num_threads(2)

import torchfbp
from torch_geometric.data import Batch, Data
from torchfbp._core import torch_private
from torchfbp._core.compiled.optional import host_loop

def check(found, expected):
    assert torch.allclose(found, expected, atol=1e-4), (found, expected)

field = torch.randn(1, 1, 4, requires_grad=True)
chain = Data(field.flatten(), torchfbp.lattice_edges(1, 4), torch.tensor(0.3))
truth = torchfbp.exact(chain)
layer = torchfbp.GridFBP(tol=0, max_iter=4, backward="unrolled")
for out in layer(field, 0.3), torchfbp.FBP()(chain):
    check(out.detach().to(torch.float32).log_z, truth.log_z)
    check(torch.autograd.grad(out.log_z, field)[0].flatten(), truth.node_beliefs.diff()[:, 0])
factored = torchfbp.add_factors(chain, [0, 1], torch.zeros(2, 2))
check(torchfbp.exact(Batch.from_data_list([factored, factored])).log_z, truth.log_z)
assert layer(field.to("meta"), 0.3).logits.is_meta
torch_private.assert_async(torch.tensor(True), "")
torch_private.base_of(field)
host_loop(lambda: None)
with torch_private.without_duck_shapes():
    pass

unsorted = torch.sparse_coo_tensor([[0, 1], [1, 2]], [1.0, 1.0], (4, 4))
for feature in (
    lambda: check(torch.vmap(lambda x: layer(x, 0.3).log_z)(field[None])[0], truth.log_z),
    lambda: torchfbp.FBP()(chain.x, unsorted, torch.tensor([0.1, 0.2])),
):
    try:
        feature()
    except (RuntimeError, ValueError) as error:
        print(error, file=sys.stderr)
print(*asked)
"""


def run_without(*names):
    env = os.environ | {"PYTHONWARNINGS": "default::RuntimeWarning"}
    command = [sys.executable, "-c", PROGRAM, *names]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=env)
    assert done.returncode == 0, done.stderr
    return done


def test_all_are_there_today_and_all_are_listed():
    done = run_without()
    assert "has no" not in done.stderr
    asked = {name for name in done.stdout.split() if re.match("torch|numba", name)}
    assert asked == {*TOLD, "torch.fx.experimental._config:patch"}


def test_without_any_of_them_it_runs_and_says_what_is_lost():
    told = run_without(*TOLD).stderr
    # The first missing helper of Numba's already leaves that back end out.
    expected = [said for name, said in TOLD.items() if said and "cgutils" not in name]
    assert [said for said in [*expected, "no numba.core.cgutils"] if said not in told] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", TOLD)
def test_without_one_it_runs_and_says_what_is_lost(name):
    told = run_without(name).stderr
    assert TOLD[name] in told if TOLD[name] else "has no" not in told


def test_without_the_slices_of_a_batch_it_says_so(monkeypatch):
    def without_slices(*graphs, collated=Batch.from_data_list):
        batch = collated(*graphs)
        del batch._slice_dict
        return batch

    data = model(grid(2, 2))
    monkeypatch.setattr(Batch, "from_data_list", without_slices)
    pyg_private._check_for_slices.cache_clear()
    with pytest.warns(RuntimeWarning, match="one row per edge"):
        found = torchfbp.exact(Batch.from_data_list([data, data])).log_z
    assert torch.allclose(found, torchfbp.exact(data).log_z)


def test_where_make_fx_cannot_be_asked_the_definition_runs(monkeypatch, caplog):
    monkeypatch.delattr(proxy_tensor, "get_proxy_mode")
    with (
        pytest.warns(RuntimeWarning, match="no kernel is used"),
        caplog.at_level("DEBUG", "torchfbp"),
    ):
        assert torchfbp.GridFBP()(torch.randn(1, 3, 3), 0.2).converged
    assert "sweeps: reference" in caplog.text


def test_no_other_module_uses_a_private_name():
    private = re.compile(r"(torch|torch_geometric|numba)\b[\w.]*\.(_(?!_)|core\b)")
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())) if path.name not in HOMES else ():
            names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [module + alias.name for alias in node.names]
            assert not any(map(private.match, names)), (path, names)
