"""The online layer: formulas, the batched kernel, bounds and the model file. NumPy alone."""
