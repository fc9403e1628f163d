"""The machine's interfaces, neighbours and routes, kept current for the whole daemon."""

from hlsp.host.frames import Frames
from hlsp.host.interfaces import Interfaces
from hlsp.host.neighbors import Neighbors
from hlsp.host.routes import Routes


class Host:
    """Build it on a running event loop. Its tables are filled by the time it exists."""

    def __init__(self) -> None:
        self.interfaces = Interfaces()
        self.neighbors = Neighbors(self.interfaces)
        self.routes = Routes(self.interfaces)
        self.frames = Frames(self.interfaces, self.neighbors)

    def close(self) -> None:
        for part in (self.frames, self.routes, self.neighbors, self.interfaces):
            part.close()
