"""The discretization of an image: the same elements with no matrix, preconditioned by the FFT."""
