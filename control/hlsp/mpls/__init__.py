"""Labels, and the one LFIB that static entries, RSVP and LDP all write to."""
