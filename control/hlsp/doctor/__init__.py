"""`hlsp doctor`: what on this machine would stop a router, or slow it. It changes nothing."""
