"""RSVP-TE (RFC 2205 and 3209), with LSPs that become links (RFC 4206 and 6107)."""
