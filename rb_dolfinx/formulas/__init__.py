"""Formulas: the parser, the expression graph, intervals and derivatives. NumPy alone."""
