"""Recordings and estimates in files: a reader and a writer for each format."""
