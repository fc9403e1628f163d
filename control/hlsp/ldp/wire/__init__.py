"""LDP on the wire: `pdu` frames the messages, whose families each have a module."""
