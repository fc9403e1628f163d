"""Tells one peer this router's addresses and labels, and answers its requests (RFC 5036, 3.5).

It queues FECs rather than messages. So a peer that reads slowly costs no more memory than the
table, and hears only the last of several changes.
"""

from collections.abc import Iterable
from itertools import islice

from hlsp.config.ldp import PrefixList
from hlsp.ldp.bindings import Bindings
from hlsp.ldp.session import Session
from hlsp.ldp.wire.addresses import AddressList, AddressMessage, AddressWithdraw
from hlsp.ldp.wire.fec import Wildcard
from hlsp.ldp.wire.labels import LabelAbort, LabelMapping, LabelRelease, LabelRequest, LabelWithdraw
from hlsp.ldp.wire.session import Notification
from hlsp.ldp.wire.status import Status
from hlsp.ldp.wire.tlv import LdpId, TlvType
from hlsp.ldp.worklist import Worklist
from hlsp.net import ADDRESS_BITS, Address, Prefix

_ADDRESS_OVERHEAD = 24  # bytes of a PDU that hold no address


class Advertiser:
    """It lasts as long as the session. `versions` are the IP versions that the peer may hear of."""

    def __init__(
        self,
        bindings: Bindings,
        session: Session,
        peer: LdpId,
        versions: frozenset[int],
        permitted: PrefixList,
    ) -> None:
        self.versions = versions
        self.advertised: dict[Prefix, int] = {}
        self.queue = Worklist(dict.fromkeys(bindings.local.bound))
        self.requests: dict[Prefix, LabelRequest] = {}  # that wait for a downstream label
        self.unfinished = set(versions)  # End-of-LIB is owed for these
        self._bindings = bindings
        self._session = session
        self._peer = peer
        self._permitted = permitted
        self._addresses: frozenset[Address] = frozenset()
        self._unreleased: dict[Prefix, int] = {}  # how many Withdraws await their Release
        self._short_of_labels = False  # as the peer has been told

    def set_filter(self, permitted: PrefixList) -> None:
        if permitted != self._permitted:
            self._permitted = permitted
            self.queue.extend(self._bindings.local.bound)

    def set_addresses(self, addresses: Iterable[Address]) -> None:
        new = frozenset(address for address in addresses if address.version in self.versions)
        self._send_addresses(AddressMessage, new - self._addresses)
        self._send_addresses(AddressWithdraw, self._addresses - new)
        self._addresses = new

    def work(self, most: int) -> None:
        """Send what is due for some of the queued FECs."""
        send, send_label = self._session.send, self._session.send_label
        advertised, forwarded = self.advertised, self._bindings.forwarded
        bound, versions, permits = (
            self._bindings.local.bound,
            self.versions,
            self._permitted.permits,
        )
        for fec in self.queue.take(most):
            label = bound.get(fec) if fec.version in versions and permits(fec) else None
            old = advertised.get(fec)
            if old is not None and old != label:
                del advertised[fec]
                self._unreleased[fec] = self._unreleased.get(fec, 0) + 1
                send_label(LabelWithdraw, fec, old)
            if self.requests and fec in self.requests:
                self._answer(fec, self.requests.pop(fec), label)
            elif label is not None:
                advertised[fec] = label
                if forwarded and fec in forwarded:
                    send(LabelMapping((fec,), label, extra=forwarded[fec]))
                else:
                    send_label(LabelMapping, fec, label)
        if self._short_of_labels and not self._bindings.errors:
            self._short_of_labels = False
            send(Notification(Status.LABEL_RESOURCES_AVAILABLE))

    def finish(self) -> None:
        """Say that every label has been sent, if the peer can take that (RFC 5919, 4)."""
        if TlvType.UNRECOGNIZED_NOTIFICATION_CAPABILITY in self._session.capabilities:
            for version in sorted(self.unfinished):
                self._session.send(Notification(Status.END_OF_LIB, fecs=(Wildcard(version),)))
        self.unfinished.clear()

    def request(self, fec: Prefix | Wildcard, message: LabelRequest) -> None:
        """RFC 5036, A.1.1, and RFC 5918, 4. The answer comes in the FEC's turn."""
        if isinstance(fec, Prefix):
            if fec in self._bindings.dirty or self._bindings.route(fec):
                self.requests.setdefault(fec, message)
                self.queue[fec] = None
            else:
                self._session.notify(Status.NO_ROUTE, message)
        elif fec.version is None:
            self._session.notify(Status.UNKNOWN_FEC, message)
        elif fec.version in self.versions:
            self.queue.extend(filter(fec.covers, self._bindings.local.bound))
            self.unfinished.add(fec.version)
        else:
            self._session.notify(Status.UNSUPPORTED_ADDRESS_FAMILY, message)

    def abort(self, fec: Prefix, message: LabelAbort) -> None:
        """RFC 5036, 3.5.9.1: a request that has been answered cannot be aborted."""
        request = self.requests.get(fec)
        if request is not None and request.id == message.request_id:
            del self.requests[fec]
            aborted = Notification.of(Status.LABEL_REQUEST_ABORTED, message)
            aborted.request_id = request.id
            self._session.send(aborted)

    def release(self, fec: Prefix | Wildcard, message: LabelRelease) -> None:
        """A Release that answers a Withdraw says nothing of a Mapping that was sent since."""
        everything = self.advertised.keys() | self._unreleased if isinstance(fec, Wildcard) else ()
        for each in [fec] if isinstance(fec, Prefix) else filter(fec.covers, everything):
            if (waiting := self._unreleased.pop(each, 0)) > 1:
                self._unreleased[each] = waiting - 1
            elif not waiting and message.label in (None, self.advertised.get(each)):
                self.advertised.pop(each, None)

    def _may_hear(self, fec: Prefix) -> bool:
        return fec.version in self.versions and self._permitted.permits(fec)

    def _answer(self, fec: Prefix, request: LabelRequest, label: int | None) -> None:
        bindings = self._bindings
        match = bindings.route(fec)
        looped = match is not None and any(each.id == self._peer for _, each in match[1].peers)
        if looped:
            self._session.notify(Status.LOOP_DETECTED, request)  # LRq.3
        if label is not None:
            self.advertised[fec] = label
            extra = bindings.forwarded.get(fec, ())
            request_id = None if looped else request.id
            self._session.send(LabelMapping((fec,), label, request_id, extra=extra))
        elif looped:
            return
        elif self._may_hear(fec) and fec in bindings.errors:
            self._short_of_labels = True
            self._session.notify(Status.NO_LABEL_RESOURCES, request)
        elif self._may_hear(fec) and (fec in bindings.dirty or bindings.awaits_label(fec)):
            self.requests[fec] = request
        else:
            self._session.notify(Status.NO_ROUTE, request)

    def _send_addresses(self, kind: type[AddressList], addresses: frozenset[Address]) -> None:
        for version in sorted(self.versions):
            room = (self._session.max_pdu_length - _ADDRESS_OVERHEAD) * 8 // ADDRESS_BITS[version]
            rest = iter(sorted((each for each in addresses if each.version == version), key=int))
            while some := tuple(islice(rest, room)):
                self._session.send(kind(version, some))
