"""Reports for people who will not run the code: one HTML file that opens with a verdict."""
