"""Status codes (RFC 5036, 3.9), and the error that carries one out of a decoder."""

from enum import IntEnum

from hlsp.errors import HlspError


class Status(IntEnum):
    SUCCESS = 0x00
    BAD_LDP_IDENTIFIER = 0x01
    BAD_PROTOCOL_VERSION = 0x02
    BAD_PDU_LENGTH = 0x03
    UNKNOWN_MESSAGE_TYPE = 0x04
    BAD_MESSAGE_LENGTH = 0x05
    UNKNOWN_TLV = 0x06
    BAD_TLV_LENGTH = 0x07
    MALFORMED_TLV_VALUE = 0x08
    HOLD_TIMER_EXPIRED = 0x09
    SHUTDOWN = 0x0A
    LOOP_DETECTED = 0x0B
    UNKNOWN_FEC = 0x0C
    NO_ROUTE = 0x0D
    NO_LABEL_RESOURCES = 0x0E
    LABEL_RESOURCES_AVAILABLE = 0x0F
    NO_HELLO = 0x10
    BAD_ADVERTISEMENT_MODE = 0x11
    BAD_MAX_PDU_LENGTH = 0x12
    BAD_LABEL_RANGE = 0x13
    KEEPALIVE_TIMER_EXPIRED = 0x14
    LABEL_REQUEST_ABORTED = 0x15
    MISSING_MESSAGE_PARAMETERS = 0x16
    UNSUPPORTED_ADDRESS_FAMILY = 0x17
    BAD_KEEPALIVE_TIME = 0x18
    INTERNAL_ERROR = 0x19
    PW_STATUS = 0x28
    UNSUPPORTED_CAPABILITY = 0x2E  # RFC 5561
    END_OF_LIB = 0x2F  # RFC 5919
    TRANSPORT_CONNECTION_MISMATCH = 0x32  # RFC 7552
    DUAL_STACK_NONCOMPLIANCE = 0x33

    @property
    def fatal(self) -> bool:
        """The E bit that goes with the code."""
        return self not in _ADVISORY


_ADVISORY = {
    Status.SUCCESS,
    Status.UNKNOWN_MESSAGE_TYPE,
    Status.UNKNOWN_TLV,
    Status.LOOP_DETECTED,
    Status.UNKNOWN_FEC,
    Status.NO_ROUTE,
    Status.NO_LABEL_RESOURCES,
    Status.LABEL_RESOURCES_AVAILABLE,
    Status.LABEL_REQUEST_ABORTED,
    Status.MISSING_MESSAGE_PARAMETERS,
    Status.UNSUPPORTED_ADDRESS_FAMILY,
    Status.PW_STATUS,
    Status.UNSUPPORTED_CAPABILITY,
    Status.END_OF_LIB,
}


def describe(code: int) -> str:
    try:
        return Status(code).name.lower().replace("_", " ")
    except ValueError:
        return f"status {code:#x}"


class LdpError(HlspError):
    """The peer sent something wrong; `status` is what to tell it."""

    def __init__(self, status: Status, reason: str, returned: bytes = b"") -> None:
        super().__init__(f"{describe(status)}: {reason}")
        self.status = status
        self.returned = returned  # the TLVs at fault (RFC 5561, 8)
