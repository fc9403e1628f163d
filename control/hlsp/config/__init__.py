"""The configuration file: one module for each part of the router, and one that reads files."""
