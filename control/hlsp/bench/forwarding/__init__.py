"""`hlsp bench forwarding`: hops a second round a ring, or packets a second between two NICs."""
