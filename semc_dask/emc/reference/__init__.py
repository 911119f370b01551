"""The paper's scheme, as printed."""
