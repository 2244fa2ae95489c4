"""A UAI model small enough to multiply out by hand."""

import torch
from reference import F64

# Variable 0 has two states and variable 1 three; the second factor's scope runs backwards.
TEXT = "MARKOV\n2\n2 3\n2\n2 0 1\n2 1 0\n\n6\n1 2 3\n4 0 6\n\n6\n1 2\n3 4\n5 0.00001\n"
JOINT = torch.tensor([[1, 6, 15], [8, 0, 6e-5]], dtype=F64)
