"""CrystFEL's geometry file."""
