"""Atomic structures in PDB and mmCIF files."""
