"""Questions about a model, one a module or folder. "The paper" is Behjoo and Chertkov (2024)."""
