"""The models. Import them from `dynagp`."""
