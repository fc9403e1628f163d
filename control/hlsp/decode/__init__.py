"""Reads captures with the codecs that the daemon uses."""
