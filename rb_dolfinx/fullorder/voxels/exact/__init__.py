"""Fluxes on an image that are balanced in the continuum. docs/method.md has the proofs."""
