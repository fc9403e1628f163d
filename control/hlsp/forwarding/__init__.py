"""The back ends that forward packets by the LFIB: XDP, and the kernel's own MPLS table."""
