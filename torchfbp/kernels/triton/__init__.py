"""The "triton" back end, for GPUs. See "The GPU" in docs/devices.md.

device/             the code that runs on the GPU
sweeps              the `Sweeps` that launch it; lattice_sweeps and edge_sweeps lay out their data
edge_tiles          an edge list's messages, sorted into the tiles that programs take
variants            what is compiled apart, and the size of its tiles
guard, trials       comparing each variant with plain torch before it is used
spins/              Gibbs sweeps and annealing of two-state models

No kernel uses atomics, or reads what its own launch has stored.
"""
