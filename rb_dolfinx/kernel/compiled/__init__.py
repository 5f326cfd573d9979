"""The kernel in C. A model becomes tables, which one source reads, as a library or exported."""
