"""One parser for each mesh format. Each returns a `RawMesh`."""
