"""`[rsvp.integrity]`: the keys that sign and verify RSVP messages (RFC 2747)."""

from typing import Annotated, Self

from pydantic import AwareDatetime, Field, SecretStr, model_validator

from hlsp.config.values import InterfaceName, IpPrefix, Keyword, Section


class Algorithm(Keyword):
    HMAC_MD5 = "hmac-md5"
    HMAC_SHA1 = "hmac-sha1"
    HMAC_SHA256 = "hmac-sha256"


class KeyConfig(Section):
    """A key that names neither `neighbors` nor `interfaces` is for all that have no other."""

    id: Annotated[int, Field(ge=0, lt=1 << 48, strict=True)]
    algorithm: Algorithm
    secret: SecretStr
    neighbors: tuple[IpPrefix, ...] = ()
    interfaces: tuple[InterfaceName, ...] = ()
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if not self.secret:
            raise ValueError("secret: is empty")
        if self.start and self.end and self.end <= self.start:
            raise ValueError(f"end ({self.end}) is not after start ({self.start})")
        return self


class IntegrityConfig(Section):
    key: tuple[KeyConfig, ...] = ()
    window: Annotated[int, Field(ge=1, le=4096, strict=True)] = 64  # messages of reordering
    challenge: bool = False  # believe a new sender's sequence number only after a handshake

    @model_validator(mode="after")
    def _has_distinct_ids(self) -> Self:
        seen = set()
        for key in self.key:
            if (name := (key.id, key.neighbors, key.interfaces)) in seen:
                raise ValueError(f"key {key.id} is listed twice for the same neighbours")
            seen.add(name)
        return self
