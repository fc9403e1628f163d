"""The running router: asyncio wiring around the protocol cores, and the control socket."""
