"""The server behind `dynagp serve`: a page, and the UM-Bridge protocol."""
