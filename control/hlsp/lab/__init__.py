"""Networks of namespaces, from one topology file.

`topology` reads the file; `plan` and `configs` derive addresses and configurations with no I/O;
`network` builds the result and runs it.
"""
