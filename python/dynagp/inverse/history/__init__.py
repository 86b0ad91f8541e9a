"""The inputs that an observation does not rule out."""
