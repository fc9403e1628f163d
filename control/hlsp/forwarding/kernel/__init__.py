"""The LFIB as the kernel's own MPLS routes, and IP routes with MPLS encapsulation."""
