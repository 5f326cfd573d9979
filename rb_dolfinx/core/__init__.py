"""What every layer shares: errors, array types, parameter ranges and archives. NumPy alone."""
