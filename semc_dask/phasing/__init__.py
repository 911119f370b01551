"""From a 3D intensity to the electron density. See docs/method/phasing.md."""
