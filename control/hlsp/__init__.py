"""An MPLS router for Linux whose label-switched paths nest to any depth."""
