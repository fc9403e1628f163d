"""LDP (RFC 5036) with longest-match FECs (RFC 5283), as a core that does no I/O.

`speaker` is the way in. `discovery` finds peers, and each `peer` keeps a `session`. What a peer
says is held in its `remote`; `bindings` decides from those and the routes what each FEC does, and
writes the LFIB; and each session's `advertiser` tells its peer whatever has changed.
"""
