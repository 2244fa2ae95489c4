"""The definition of FBP in plain torch, for any device, layout and size of coupling.

K is the number of states, and D the size of a message: K, or 1 for Ising. κ = θ_ab / r_ab is an
edge's coupling divided by its weight. "The paper" is Behjoo and Chertkov (TMLR, 2024).
"""
