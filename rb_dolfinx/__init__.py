"""Certified reduced-basis homogenization on FEniCSx."""
