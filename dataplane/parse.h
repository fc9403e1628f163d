/* Reading a frame. Nothing here changes a byte. */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "tables.h"

#define be16(value) __builtin_bswap16(value)
#define be32(value) __builtin_bswap32(value)
_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the tables are little-endian");

/* A label stack entry (RFC 3032, 2.1). */
#define LSE_SIZE 4
#define LSE_BOTTOM 0x100
#define LSE_LABEL(lse) ((lse) >> 12)
#define LSE_CLASS(lse) ((lse) >> 9 & 7)
#define LSE_TTL(lse) ((lse) & 0xff)

#define IPV4_EXPLICIT_NULL 0
#define ROUTER_ALERT 1
#define IPV6_EXPLICIT_NULL 2
#define ENTROPY_LABEL_INDICATOR 7
#define FIRST_UNRESERVED 16

#define VLAN_SIZE 4
#define IP_FRAGMENT 0x3fff /* more fragments, and the offset */

/* The frame in hand, and what has been decided about it. Places are offsets from its start. */
struct packet {
	struct xdp_md *ctx;
	struct interface *in;
	u64 length;
	u64 network; /* where the Ethernet header ends */
	u64 top; /* where the labels that are popped end */
	u64 payload; /* where the stack ends */
	u64 counted; /* how many of the labels express.h has counted */
	u64 entry;
	u64 slot;
	u64 ttl; /* the incoming TTL, and then the outgoing one */
	u64 traffic_class;
	u64 mtu;
	u64 expired;
	u64 alert; /* a router alert label goes back on top */
	u64 routed; /* the entry is a prefix's rather than a label's */
};

/* Between steps: however the packet came this far, the verifier then checks the next step once. */
INLINE void blur(struct packet *p)
{
	u64 zero = opaque(0);

	p->length += zero, p->network += zero, p->top += zero, p->payload += zero;
	p->entry += zero, p->slot += zero, p->ttl += zero, p->traffic_class += zero;
	p->expired += zero, p->alert += zero, p->routed += zero;
}

/* The `size` bytes at `offset`, if the frame has them. */
INLINE void *bytes_at(struct packet *p, u64 offset, u32 size)
{
	KEEP(offset);
	void *start = (void *)(long)p->ctx->data + (offset & 0x1ff);

	KEEP(start);
	return likely(start + size <= (void *)(long)p->ctx->data_end) ? start : NULL;
}

INLINE struct interface *find_interface(u32 device, u32 vlan)
{
#pragma nounroll
	for (u32 probe = 0; probe < INTERFACE_PROBES; probe++) {
		u32 place = (device * 61 + vlan + probe) % INTERFACES;
		struct interface *interface = &whole(interfaces)[place];

		if (likely(interface->device == device && interface->vlan == vlan))
			return interface;
	}
	return NULL;
}

INLINE bool is_addressed_to(struct ethhdr *ethernet, struct interface *interface)
{
	u32 *theirs = (u32 *)ethernet->h_dest, *ours = (u32 *)interface->mac;

	return theirs[0] == ours[0] && (u16)theirs[1] == (u16)ours[1];
}

/* Find the payload beneath the stack, or the reason that there is none. */
INLINE enum outcome find_payload(struct packet *p)
{
#pragma nounroll
	for (u32 depth = 0; depth < MAX_STACK; depth++) {
		__be32 *lse = bytes_at(p, p->payload, LSE_SIZE);

		if (unlikely(!lse))
			return depth ? DROP_NO_BOTTOM_OF_STACK : DROP_TRUNCATED;
		p->payload += LSE_SIZE;
		if (*lse & be32(LSE_BOTTOM))
			return likely(p->payload < p->length) ? SEND : DROP_TRUNCATED;
	}
	return DROP_STACK_TOO_DEEP;
}

/* The payload's version is taken from the packet, whichever label lay above it. */
INLINE u32 ip_version(struct packet *p)
{
	u8 *first = bytes_at(p, p->payload, 1);

	return first ? *first >> 4 : 0;
}

INLINE struct iphdr *ipv4_header(struct packet *p)
{
	struct iphdr *ip = bytes_at(p, p->payload, sizeof(*ip));

	return ip && ip->ihl >= 5 && p->payload + be16(ip->tot_len) <= p->length ? ip : NULL;
}

INLINE struct ipv6hdr *ipv6_header(struct packet *p)
{
	struct ipv6hdr *ip = bytes_at(p, p->payload, sizeof(*ip));

	return ip && p->payload + sizeof(*ip) + be16(ip->payload_len) <= p->length ? ip : NULL;
}

INLINE u32 ipv6_dscp(struct ipv6hdr *ip)
{
	return be16(*(__be16 *)ip) >> 6 & (CODE_POINTS - 1);
}

/* Whether `checksum` is the one's complement sum of the pseudo-header, that is, whether they differ
 * by a multiple of 0xffff. Multiplying by its inverse tests that without a division. */
INLINE bool is_pseudo_sum(u64 checksum, u64 addresses, u64 protocol, u64 length)
{
	u64 difference = addresses + (protocol + length << 8) + (checksum ^ 0xffff);

	return difference * 0xfffefffefffeffffULL <= -1ULL / 0xffff;
}

/* A veth peer with checksum offload leaves just the pseudo-header's sum in TCP and UDP, and XDP
 * loses the note that says so. Only the kernel can finish such a packet. */
INLINE bool is_unfinished(struct packet *p, u64 start, u32 protocol, u64 addresses, u16 length)
{
	if (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP)
		return false;
	u16 *checksum = bytes_at(p, start + (protocol == IPPROTO_TCP ? 16 : 6), sizeof(*checksum));

	return checksum && is_pseudo_sum(*checksum, addresses, protocol, length);
}
