"""What users keep after training: the model, its results and its file. NumPy alone."""
