/* The commonest packets, in as few instructions as they can be: untagged frames that leave with a
 * label of their entry's own. All else goes the general way before a byte has changed, and this
 * way gives exactly the frames that the general way would.
 *
 * BPF has ten registers, of which a call keeps four. The order of the steps follows from that.
 */
#pragma once

#include "index.h"
#include "parse.h"

#define EXPRESS_DEPTH 7
#define EXPRESS_SIZE (ETH_HLEN + (EXPRESS_DEPTH + 1) * LSE_SIZE) /* one bounds check serves all */
#define EXPRESS_STEPS 8
#define GENERAL -1

#define HAS_EXPIRED(lse) (!((lse) & 0xfe))
#define IS_SWAP(entry) ((u8)(entry) == (ACTION_SEND | ENTRY_HAS_LABEL))

struct express {
	struct xdp_md *ctx;
	void *frame;
	struct rewrite *rewrite;
	u64 length;
	u64 row; /* this CPU's, in `traffic` */
	u64 counted; /* how many labels were popped and counted before it had to give up */
};

INLINE bool has_express_size(struct express *x)
{
	x->frame = (void *)(long)x->ctx->data;
	return likely(x->frame + EXPRESS_SIZE <= (void *)(long)x->ctx->data_end);
}

/* Whether the entry's next hop takes its label and `size` bytes beneath that. */
INLINE bool find_rewrite(struct express *x, u64 entry, u64 size)
{
	x->rewrite = rewrite_of(entry);
	return likely(size < x->rewrite->express_limit && size <= ENTRY_MTU(entry));
}

INLINE void write_macs(struct express *x)
{
	((u64 *)x->frame)[0] = ((u64 *)x->rewrite->macs)[0];
	((u32 *)x->frame)[2] = ((u32 *)x->rewrite->macs)[2];
}

/* `inner` is a whole label stack entry. Those above it take its class, and its TTL unless pipe. */
INLINE int express_send(struct express *x, u64 inner)
{
	__be32 *lse = x->frame + ETH_HLEN;
	u64 outer = inner & be32(0xeff) | SETTINGS->pipe, depth = x->rewrite->depth;

	write_macs(x);
	((__be16 *)x->frame)[6] = be16(ETH_P_MPLS_UC);
#pragma unroll
	for (u64 n = 0; n <= EXPRESS_DEPTH; n++) { /* spare stores cost less than a cursor */
		WRITE_ONCE(lse[n], inner);
		KEEP(depth);
		if (n == depth)
			break;
		WRITE_ONCE(lse[n], x->rewrite->labels[n] | outer);
	}
	bpf_redirect(x->rewrite->device, 0);
	return XDP_REDIRECT;
}

/* Makes room for `growth` more labels, which may be fewer than none. */
INLINE int express_grow(struct express *x, s64 growth, u64 inner)
{
	if (likely(!(int)bpf_xdp_adjust_head(x->ctx, growth * -LSE_SIZE) && has_express_size(x)))
		return express_send(x, inner);
	count_outcome(DROP_NO_HEADROOM);
	return XDP_DROP;
}

INLINE bool has_bottom(__be32 *stack, u64 lse)
{
	if (likely(lse & LSE_BOTTOM))
		return true;
#pragma unroll
	for (u64 n = 1; n < EXPRESS_DEPTH; n++)
		if (stack[n] & be32(LSE_BOTTOM))
			return true;
	return false;
}

INLINE u64 swapped(u64 lse, u64 entry)
{
	return be32((u32)(ENTRY_LABEL(entry) << 12 | (lse & 0xfff) - 1));
}

/* An empty one, unless the label is its own slot. */
INLINE u64 express_slot(u64 lse)
{
	return bounded(LSE_LABEL(lse), LABELS, NO_SLOT);
}

/* The top label is popped, and perhaps more, before one is swapped. */
INLINE int express_pop(struct express *x, u64 top, u64 slot)
{
	__be32 *stack = x->frame + ETH_HLEN;
	u64 lse = top, entry, popped = 0;

	do {
		if (unlikely(lse & LSE_BOTTOM || popped == EXPRESS_DEPTH - 1))
			return GENERAL;
		count_traffic(x->row, slot, x->length);
		x->counted = ++popped;
		lse = be32(stack[popped]);
		if (unlikely(HAS_EXPIRED(lse)))
			return GENERAL;
		slot = express_slot(lse);
		entry = READ_ONCE(whole(entries)[slot]);
	} while (entry == ACTION_POP);
	u64 size = x->length - ETH_HLEN - (popped + 1) * LSE_SIZE;

	if (!IS_SWAP(entry) || size < EXPRESS_SIZE - ETH_HLEN - LSE_SIZE ||
	    !has_bottom(stack, lse) || !find_rewrite(x, entry, size))
		return GENERAL;
	count_traffic(x->row, slot, x->length);
	lse ^= LSE_TTL(lse ^ top) & ~(SETTINGS->pipe >> 24); /* uniform takes the top's TTL */
	if (x->rewrite->depth == popped)
		return express_send(x, swapped(lse, entry));
	return express_grow(x, x->rewrite->depth - popped, swapped(lse, entry));
}

INLINE int express_labels(struct express *x)
{
	__be32 *stack = x->frame + ETH_HLEN;
	u64 lse = be32(stack[0]), slot = express_slot(lse), entry = READ_ONCE(whole(entries)[slot]);

	if (unlikely(HAS_EXPIRED(lse)))
		return GENERAL;
	if (unlikely(!IS_SWAP(entry)))
		return entry == ACTION_POP ? express_pop(x, lse, slot) : GENERAL;
	if (!has_bottom(stack, lse) || !find_rewrite(x, entry, x->length - ETH_HLEN - LSE_SIZE))
		return GENERAL;
	count_traffic(x->row, slot, x->length);
	if (unlikely(x->rewrite->depth))
		return express_grow(x, x->rewrite->depth, swapped(lse, entry));
	stack[0] = swapped(lse, entry);
	write_macs(x);
	bpf_redirect(x->rewrite->device, 0);
	return XDP_REDIRECT;
}

/* As is_unfinished(), but for any interface and any protocol. */
INLINE bool may_be_unfinished(struct express *x, struct iphdr *ip, u64 protocol, u64 length)
{
	u16 *checksum = (u16 *)(ip + 1) + 3;

	if (protocol == IPPROTO_TCP) {
		checksum += 5;
		if ((void *)(checksum + 1) > (void *)(long)x->ctx->data_end)
			return true;
	}
	return is_pseudo_sum(*checksum, (u64)ip->saddr + ip->daddr, protocol, length - sizeof(*ip));
}

INLINE int express_ipv4(struct express *x)
{
	struct iphdr *ip = x->frame + ETH_HLEN;
	u64 size = x->length - ETH_HLEN, length = be16(ip->tot_len), protocol = ip->protocol;

	if (unlikely(*(u8 *)ip != 0x45 || length > size || ip->ttl <= 1 ||
		     protocol == IPPROTO_RSVP || *(u8 *)&ip->saddr == IN_LOOPBACKNET ||
		     may_be_unfinished(x, ip, protocol, length)))
		return GENERAL;
	u64 slot = bounded(ipv4_slot(be32(ip->daddr), EXPRESS_STEPS), SLOTS, NO_SLOT);
	u64 entry = READ_ONCE(whole(entries)[slot]);

	if (!IS_SWAP(entry) || !find_rewrite(x, entry, x->length - ETH_HLEN))
		return GENERAL;
	count_traffic(x->row, slot, x->length);

	u64 check = ip->check + be16(0x0100), ttl = READ_ONCE(ip->ttl) - 1ULL;
	u64 rest = SETTINGS->traffic_class[ip->tos >> 2] << 9 | LSE_BOTTOM | ttl;

	ip->check = check + (check + 1 >> 16); /* RFC 1624 */
	ip->ttl = ttl;
	return express_grow(x, x->rewrite->depth + 1,
			    be32((u32)(ENTRY_LABEL(entry) << 12 | rest)) | SETTINGS->pipe);
}

/* Returns XDP's verdict, or GENERAL. */
INLINE int express(struct express *x)
{
	x->row = traffic_row();
	if (!has_express_size(x))
		return GENERAL;
	u64 device = x->ctx->ingress_ifindex;
	u64 unexpected = whole(doors)[device % INTERFACES] ^ *(u64 *)x->frame << 16 ^ device;

	x->length = (void *)(long)x->ctx->data_end - x->frame;
	if (unlikely(unexpected | SETTINGS->capture_until)) {
		if (unexpected != DOOR_JUMBO || SETTINGS->capture_until)
			return GENERAL;
		x->length = bpf_xdp_get_buff_len(x->ctx);
		if (!has_express_size(x))
			return GENERAL;
	}
	u64 ethertype = ((__be16 *)x->frame)[6];

	if (likely(ethertype == be16(ETH_P_MPLS_UC)))
		return express_labels(x);
	return ethertype == be16(ETH_P_IP) ? express_ipv4(x) : GENERAL;
}
