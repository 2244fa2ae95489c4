"""Inference tasks, one per module or folder. "The paper" is Behjoo and Chertkov (2024)."""
