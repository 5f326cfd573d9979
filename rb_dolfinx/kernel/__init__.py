"""From reduced arrays to the tensor and its bracket, for many points at once. NumPy alone."""
