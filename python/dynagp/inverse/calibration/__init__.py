"""The inputs' posterior given measurements, and its mode for field data."""
