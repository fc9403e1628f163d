"""MPLS echo requests and replies on the wire (RFC 8029, section 3)."""
