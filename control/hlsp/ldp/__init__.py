"""LDP (RFC 5036) with longest-match FECs (RFC 5283), as a core that does no I/O."""
