"""The mirror of dataplane/tables.h. Any change to how a table is read needs a new VERSION."""

import ctypes
import struct
from enum import IntEnum, auto

from hlsp.config.forwarding import CODE_POINTS
from hlsp.mpls.stack import MAX_DEPTH

VERSION = 1

MAX_PATHS = 16
MAX_FRAME = 16383
INTERFACES, INTERFACE_PROBES = 4096, 8

NO_SLOT = 3  # as a prefix's slot: the kernel routes it
SLOT_OWN = 1 << 29  # a flag: it is also an address of this machine
VALUE_BITS = 30
DOOR_JUMBO = 1 << 15
EXPRESS_DEPTH = 7
PIPE = 0xFF << 24
UNUSABLE = 1 << 31  # a flag beside a next hop's rewrite


class Outcome(IntEnum):
    PUNT_TTL_EXPIRED = 0
    PUNT_TOO_BIG = auto()
    PUNT_ROUTER_ALERT = auto()
    PUNT_ECHO_REQUEST = auto()
    DROP_TRUNCATED = auto()
    DROP_NO_BOTTOM_OF_STACK = auto()
    DROP_STACK_TOO_DEEP = auto()
    DROP_UNLISTED_INTERFACE = auto()
    DROP_UNKNOWN_LABEL = auto()
    DROP_RESERVED_LABEL = auto()
    DROP_BROKEN_LSP = auto()
    DROP_NOT_IP = auto()
    DROP_NO_ROUTE = auto()
    DROP_LINK_DOWN = auto()
    DROP_UNRESOLVED_NEIGHBOR = auto()
    DROP_NO_HEADROOM = auto()
    DROP_PUNT_RATE = auto()
    DROP_PUNT_QUEUE_FULL = auto()


class Settings(ctypes.Structure):
    _fields_ = (
        ("version", ctypes.c_uint32),
        ("labels", ctypes.c_uint32),
        ("zero", ctypes.c_uint64),
        ("capture_until", ctypes.c_uint64),
        ("capture_lost", ctypes.c_uint64),
        ("punt_interval", ctypes.c_uint64),
        ("seed", ctypes.c_uint32),
        ("pipe", ctypes.c_uint32),
        ("traffic_class", ctypes.c_uint8 * CODE_POINTS),
    )


class Role(IntEnum):
    NONE = 0
    LISTED = auto()
    VETH = auto()
    LOCAL = auto()
    PORT = auto()
    KERNEL = auto()


class Action(IntEnum):
    NONE = 0
    SEND = auto()
    GROUP = auto()
    POP = auto()
    PORT = auto()


class Reach(IntEnum):
    DOWN = 0
    UNRESOLVED = auto()
    DIRECT = auto()
    RELAY = auto()


# The fields of an entry's word.
ACTION_MASK, HAS_LABEL, BOTTOM_ONLY = 0xF, 0x10, 0x20
MTU_SHIFT, LABEL_SHIFT, GROUP_SHIFT, NEXT_HOP_SHIFT = 8, 24, 24, 44
SPARE_REWRITES = 1 << 12  # beyond the next hops, so that one which has been replaced can rest

U32, U64 = struct.Struct("=I"), struct.Struct("=Q")
INTERFACE = struct.Struct("=IHHII6s10x")  # device, VLAN, role, slot, index, MAC address
PATH = struct.Struct("=QQII")  # entry, code points, weight, whether it is selective
GROUP_SIZE = U64.size + MAX_PATHS * PATH.size
# MAC addresses, VLAN, express limit, device, reach, depth, signalled MTU, labels, interface, MTU,
# and the neighbour's address
REWRITE = struct.Struct(f"=12s2sHIBBH{4 * MAX_DEPTH}sIH17p17x")
REPORT = struct.Struct("=QIHBB")  # time, interface, MTU, event, role
