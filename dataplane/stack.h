/* Rewriting a frame. All that can stop a packet is checked before its first byte changes. */
#pragma once

#include "ilm.h"
#include "multipath.h"
#include "report.h"

#define MAX_TTL 255

/* The checksum follows by RFC 1624, equation 3. */
INLINE void set_ipv4_ttl(struct iphdr *ip, u64 ttl)
{
	u64 sum = (ip->check ^ 0xffffULL) + (ip->ttl ^ 0xffffULL) + ttl;

	sum = (sum & 0xffff) + (sum >> 16);
	ip->check = ~(sum + (sum >> 16));
	ip->ttl = ttl;
}

/* Returns the EtherType. */
INLINE __be16 set_ip_ttl(struct packet *p, u32 ttl, bool is_wanted)
{
	struct iphdr *ip = bytes_at(p, p->payload, sizeof(*ip));

	if (unlikely(!ip))
		return 0;
	if (ip->version == 6) {
		if (is_wanted)
			((struct ipv6hdr *)ip)->hop_limit = ttl;
		return be16(ETH_P_IPV6);
	}
	if (is_wanted)
		set_ipv4_ttl(ip, ttl);
	return be16(ETH_P_IP);
}

/* Give the kernel the IP packet, under the Ethernet header with which it came. */
INLINE enum outcome deliver(struct packet *p)
{
	__be16 ethertype = set_ip_ttl(p, p->ttl, true);
	u32 *old = bytes_at(p, 0, 16), *new = bytes_at(p, p->payload - p->network, 16);
	__be16 *type = bytes_at(p, p->payload - sizeof(*type), sizeof(*type));

	if (!old || !new || !type)
		return DROP_TRUNCATED;
	if (p->network != ETH_HLEN)
		new[3] = old[3];
	new[2] = old[2];
	new[1] = old[1];
	new[0] = old[0];
	*type = ethertype;
	return bpf_xdp_adjust_head(p->ctx, p->payload - p->network) ? DROP_TRUNCATED : PASS;
}

/* Whether the packet, which is about to lose its last label, is one that IP can carry. */
INLINE enum outcome check_uncovered(struct packet *p)
{
	u32 version = ip_version(p);

	if (version == 4)
		return ipv4_header(p) ? SEND : DROP_TRUNCATED;
	if (version == 6)
		return ipv6_header(p) ? SEND : DROP_TRUNCATED;
	return DROP_NOT_IP;
}

INLINE enum outcome check_next_hop(struct packet *p, struct rewrite *rewrite, u64 pushed)
{
	if (unlikely(rewrite->reach < REACH_DIRECT))
		return rewrite->reach == REACH_DOWN ? DROP_LINK_DOWN : DROP_UNRESOLVED_NEIGHBOR;
	if (unlikely(pushed > MAX_DEPTH))
		return DROP_STACK_TOO_DEEP;

	s64 mtu = rewrite->mtu - (pushed - rewrite->depth + p->alert) * LSE_SIZE;

	if (mtu > (s64)ENTRY_MTU(p->entry))
		mtu = ENTRY_MTU(p->entry);
	if (unlikely((s64)(p->length - p->top) > mtu)) {
		if (p->payload == p->network && p->in->role < ROLE_LOCAL && ip_version(p) == 4)
			return PASS; /* the kernel's route has the MTU, and it fragments faster */
		mtu -= p->payload - p->top;
		p->mtu = mtu > 0 ? mtu : 0;
		return PUNT_TOO_BIG;
	}
	return !pushed && p->top == p->payload ? check_uncovered(p) : SEND;
}

/* Give the outgoing TTL to what lies beneath the new labels, where RFC 3443 has it go there.
 * Returns the frame's EtherType. */
INLINE __be16 update_beneath(struct packet *p, u64 pushed)
{
	bool is_uncovered = !pushed && !SETTINGS->pipe && ENTRY_ACTION(p->entry) == ACTION_SEND;

	if (p->top != p->payload) {
		u8 *lse = is_uncovered ? bytes_at(p, p->top, LSE_SIZE) : NULL;

		if (lse)
			lse[3] = p->ttl;
	} else if (p->routed || !pushed) {
		__be16 ethertype = set_ip_ttl(p, p->ttl, p->routed || is_uncovered);

		if (!pushed)
			return ethertype;
	}
	return be16(ETH_P_MPLS_UC);
}

/* The innermost label is the one that was swapped, unless the packet enters the LSP here. */
INLINE void write_labels(struct packet *p, struct rewrite *rewrite, u64 start, u64 pushed)
{
	bool is_port = p->in->role == ROLE_PORT;
	u32 outer_ttl = SETTINGS->pipe || is_port ? MAX_TTL : p->ttl;
	u32 inner_ttl = p->routed ? outer_ttl : p->ttl;
	u32 bottom = p->top == p->payload ? LSE_BOTTOM : 0;
	__be32 outer = be32(p->traffic_class << 9 | outer_ttl);
	__be32 label = be32(ENTRY_LABEL(p->entry) << 12);
	void *end = (void *)(long)p->ctx->data_end;
	__be32 *lse = bytes_at(p, start, LSE_SIZE);

	if (unlikely(!lse))
		return;
	if (unlikely(p->alert))
		*lse++ = be32(ROUTER_ALERT << 12) | outer;
#pragma unroll
	for (u32 depth = 0; depth < MAX_DEPTH; depth++) {
		if ((void *)&lse[depth + 1] > end)
			return;
		if (depth + 1 == pushed) {
			if (!(p->entry & ENTRY_HAS_LABEL))
				label = rewrite->labels[depth];
			lse[depth] = label | be32(p->traffic_class << 9 | bottom | inner_ttl);
			return;
		}
		lse[depth] = rewrite->labels[depth] | outer;
	}
}

INLINE enum outcome send(struct packet *p)
{
	blur(p);
	bool is_counted = ENTRY_ACTION(p->entry) == ACTION_PORT; /* when its label was popped */

	if (unlikely(ENTRY_ACTION(p->entry) == ACTION_GROUP))
		p->entry = choose_path(p);
	blur(p);
	struct rewrite *rewrite = rewrite_of(p->entry);
	u64 pushed = opaque(rewrite->depth + !!(p->entry & ENTRY_HAS_LABEL));
	enum outcome outcome = check_next_hop(p, rewrite, pushed);

	if (unlikely(outcome != SEND))
		return outcome;
	if (!is_counted)
		count_packet(p);

	__be16 ethertype = update_beneath(p, pushed);
	u64 header = opaque(rewrite->vlan ? ETH_HLEN + VLAN_SIZE : ETH_HLEN);
	s64 shift = p->top - header - (pushed ? pushed + p->alert : 0) * LSE_SIZE;

	if (shift && bpf_xdp_adjust_head(p->ctx, shift))
		return DROP_NO_HEADROOM;
	p->length -= shift;
	if (pushed)
		write_labels(p, rewrite, header, pushed);

	__be16 *ethernet = bytes_at(p, 0, ETH_HLEN + VLAN_SIZE);

	if (unlikely(!ethernet))
		return DROP_TRUNCATED;
	((u64 *)ethernet)[0] = ((u64 *)rewrite->macs)[0];
	((u32 *)ethernet)[2] = ((u32 *)rewrite->macs)[2];
	ethernet[6] = ethertype;
	if (unlikely(rewrite->vlan)) {
		ethernet[6] = be16(ETH_P_8021Q);
		ethernet[7] = rewrite->vlan;
		ethernet[8] = ethertype;
	}
	if (unlikely(SETTINGS->capture_until))
		capture(p, rewrite->vlan ? rewrite->device : rewrite->interface, true);
	if (unlikely(rewrite->reach == REACH_RELAY)) { /* the source address says where it goes */
		ethernet[3] = 0;
		*(u32 *)&ethernet[4] = rewrite->interface;
	}
	bpf_redirect(rewrite->device, 0);
	return SENT;
}
