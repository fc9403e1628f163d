/* IP packets, whether they came bare or their last label was popped (RFC 3031, 3.12). */
#pragma once

#include "ilm.h"

/* What the choice of an LSP needs from either version's header. */
struct datagram {
	u32 slot;
	u32 ttl;
	u32 dscp;
	bool is_rsvp;
	bool is_echo_request; /* by its address (RFC 8029, 2.1) */
	bool needs_kernel; /* which hands it back by the local interface, if it is to be pushed */
};

INLINE bool read_ipv4(struct packet *p, struct datagram *datagram)
{
	struct iphdr *ip = ipv4_header(p);

	if (unlikely(!ip))
		return false;
	datagram->slot = ipv4_slot(be32(ip->daddr), INDEX_STEPS);
	datagram->ttl = ip->ttl;
	datagram->dscp = ip->tos >> 2;
	datagram->is_rsvp = ip->protocol == IPPROTO_RSVP;
	datagram->is_echo_request = (u8)ip->daddr == IN_LOOPBACKNET;
	datagram->needs_kernel =
		ip->ihl > 5 || (u8)ip->saddr == IN_LOOPBACKNET ||
		(p->in->role == ROLE_VETH && !(ip->frag_off & be16(IP_FRAGMENT)) &&
		 is_unfinished(p, p->payload + sizeof(*ip), ip->protocol,
			       (u64)ip->saddr + ip->daddr, be16(ip->tot_len) - sizeof(*ip)));
	return true;
}

INLINE bool read_ipv6(struct packet *p, struct datagram *datagram)
{
	struct ipv6hdr *ip = ipv6_header(p);

	if (unlikely(!ip))
		return false;
	u32 *from = ip->saddr.s6_addr32, *to = ip->daddr.s6_addr32;
	struct ipv6_key key = { 128, { to[0], to[1], to[2], to[3] } };
	u32 *slot = ipv6_slots.lookup(&key);
	u64 addresses = (u64)from[0] + from[1] + from[2] + from[3] + to[0] + to[1] + to[2] + to[3];
	bool is_link_local = (from[0] & be32(0xffc00000)) == be32(0xfe800000);

	datagram->slot = slot ? *slot : NO_SLOT;
	datagram->ttl = ip->hop_limit;
	datagram->dscp = ipv6_dscp(ip);
	datagram->is_rsvp = ip->nexthdr == IPPROTO_RSVP;
	datagram->is_echo_request =
		!(to[0] | to[1] | (to[2] ^ be32(0xffff)) | ((u8)to[3] ^ IN_LOOPBACKNET));
	datagram->needs_kernel = ip->nexthdr == IPPROTO_HOPOPTS || is_link_local ||
				 (p->in->role == ROLE_VETH &&
				  is_unfinished(p, p->payload + sizeof(*ip), ip->nexthdr, addresses,
						be16(ip->payload_len)));
	return true;
}

INLINE bool is_labelled(u32 slot)
{
	return slot >= LABELS && slot < SLOT_OWN;
}

INLINE enum outcome enter_lsp(struct packet *p, struct datagram *datagram, u32 slot)
{
	p->slot = slot;
	p->entry = entry_in(slot);
	p->traffic_class = SETTINGS->traffic_class[datagram->dscp % CODE_POINTS];
	p->routed = true;
	return SEND;
}

/* What this machine sends has had its TTL set, or lowered, by the kernel. */
INLINE enum outcome route_local(struct packet *p, struct datagram *datagram)
{
	p->ttl = datagram->ttl;
	if (p->in->role == ROLE_PORT)
		return enter_lsp(p, datagram, p->in->slot);
	return is_labelled(datagram->slot) ? enter_lsp(p, datagram, datagram->slot) : DROP_NO_ROUTE;
}

INLINE enum outcome route(struct packet *p)
{
	struct datagram datagram;
	u32 version = ip_version(p);

	blur(p);
	if (!(version == 4 ? read_ipv4(p, &datagram) : version == 6 && read_ipv6(p, &datagram))) {
		if (p->top == p->network && p->in->role < ROLE_LOCAL)
			return PASS;
		return version == 4 || version == 6 ? DROP_TRUNCATED : DROP_NOT_IP;
	}
	blur(p);
	bool was_labelled = p->top != p->network, is_local = p->in->role >= ROLE_LOCAL;

	if (!was_labelled && is_local)
		return route_local(p, &datagram);

	if (was_labelled) {
		if (unlikely(datagram.is_echo_request))
			return PUNT_ECHO_REQUEST;
		if (unlikely(p->expired) && !(datagram.slot & SLOT_OWN) && !datagram.is_rsvp)
			return PUNT_TTL_EXPIRED;
		if (ENTRY_ACTION(p->entry) == ACTION_PORT && !datagram.is_rsvp &&
		    !(version_of(p->entry) & UNUSABLE))
			return SEND;
	}
	if (!was_labelled || SETTINGS->pipe || datagram.is_rsvp)
		p->ttl = datagram.ttl;
	if (!is_labelled(datagram.slot) || datagram.is_rsvp || datagram.needs_kernel || p->ttl <= 1)
		return was_labelled ? DELIVER : PASS;
	p->ttl--;
	return enter_lsp(p, &datagram, datagram.slot);
}
