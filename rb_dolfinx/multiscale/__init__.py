"""The multiscale finite-element method: a local problem in each element of a coarse mesh."""
