/* The commonest packets, in as few instructions as they can be: untagged frames that leave with a
 * label of their entry's own. All else goes the general way before a byte has changed, and this
 * way gives exactly the frames that the general way would.
 */
#pragma once

#include "stack.h"

#define EXPRESS_DEPTH 7
#define EXPRESS_SIZE (ETH_HLEN + (EXPRESS_DEPTH + 1) * LSE_SIZE) /* one bounds check serves all */
#define EXPRESS_STEPS 8
#define GENERAL -1

struct express {
	struct xdp_md *ctx;
	void *frame;
	u64 length;
	u64 counted; /* how many labels were popped and counted before it had to give up */
};

INLINE bool has_express_size(struct express *x)
{
	x->frame = (void *)(long)x->ctx->data;
	return x->frame + EXPRESS_SIZE <= (void *)(long)x->ctx->data_end;
}

/* The rewrite, if the entry sends a label and `size` bytes beneath it straight to a neighbour. */
INLINE struct rewrite *express_rewrite(u64 entry, u64 size)
{
	u64 version = rewrite_of(entry);

	if (unlikely((u8)entry != (ACTION_SEND | ENTRY_HAS_LABEL) || version >= REWRITES))
		return NULL;
	struct rewrite *rewrite = &whole(rewrites)[version];

	return likely(size < rewrite->express_limit && size <= ENTRY_MTU(entry)) ? rewrite : NULL;
}

/* `inner` is a whole label stack entry. Those above it take its class, and its TTL unless pipe. */
INLINE int express_send(struct express *x, struct rewrite *rewrite, u64 depth, __be32 inner)
{
	__be32 *lse = x->frame + ETH_HLEN;

	((u64 *)x->frame)[0] = ((u64 *)rewrite->macs)[0];
	((u32 *)x->frame)[2] = ((u32 *)rewrite->macs)[2];
	((__be16 *)x->frame)[6] = be16(ETH_P_MPLS_UC);
	if (!depth) {
		lse[0] = inner;
	} else {
		__be32 outer = inner & be32(0xeff) | SETTINGS->pipe;

#pragma unroll
		for (u64 n = 0; n < EXPRESS_DEPTH; n++) {
			WRITE_ONCE(lse[n], rewrite->labels[n] | outer);
			if (n + 1 == depth) {
				WRITE_ONCE(lse[n + 1], inner);
				break;
			}
		}
	}
	return bpf_redirect(rewrite->device, 0);
}

INLINE bool has_bottom(__be32 *stack)
{
#pragma unroll
	for (u64 n = 0; n < EXPRESS_DEPTH; n++)
		if (stack[n] & be32(LSE_BOTTOM))
			return true;
	return false;
}

/* `popped` labels lie above the one that is swapped. */
INLINE int express_swap(struct express *x, u64 popped, u64 lse, u64 entry)
{
	struct rewrite *rewrite = express_rewrite(entry, x->length - ETH_HLEN - (popped + 1) * LSE_SIZE);

	if (unlikely(!rewrite))
		return GENERAL;
	u64 depth = rewrite->depth;

	if (depth != popped) {
		s64 shift = (popped - depth) * LSE_SIZE;

		if (x->length - shift < EXPRESS_SIZE || bpf_xdp_adjust_head(x->ctx, shift))
			return GENERAL;
		if (!has_express_size(x))
			return XDP_ABORTED;
	}
	count_traffic(LSE_LABEL(lse), x->length);
	return express_send(x, rewrite, depth, be32(ENTRY_LABEL(entry) << 12 | (lse & 0xfff) - 1));
}

INLINE int express_labels(struct express *x)
{
	__be32 *stack = x->frame + ETH_HLEN;
	u64 lse = be32(stack[0]), entry;

	if (unlikely(LSE_LABEL(lse) >= LABELS || LSE_TTL(lse) <= 1 || !has_bottom(stack)))
		return GENERAL;
	entry = entry_in(LSE_LABEL(lse));
	if (likely(entry != ACTION_POP))
		return express_swap(x, 0, lse, entry);
#pragma nounroll
	while (entry == ACTION_POP) {
		if (lse & LSE_BOTTOM || x->counted >= EXPRESS_DEPTH - 1)
			return GENERAL;
		u64 beneath = be32(stack[x->counted + 1]);

		if (unlikely(LSE_LABEL(beneath) >= LABELS || LSE_TTL(beneath) <= 1))
			return GENERAL;
		count_traffic(LSE_LABEL(lse), x->length);
		x->counted++;
		lse = SETTINGS->pipe ? beneath : beneath & ~0xffULL | LSE_TTL(lse);
		entry = entry_in(LSE_LABEL(lse));
	}
	return express_swap(x, x->counted, lse, entry);
}

/* As is_unfinished(), but for any interface. The checksums that it reads lie within 52 bytes. */
INLINE bool may_be_unfinished(struct express *x, struct iphdr *ip)
{
	u16 *checksum = (u16 *)(ip + 1) + (ip->protocol == IPPROTO_TCP ? 8 : 3);

	return (void *)(checksum + 1) > (void *)(long)x->ctx->data_end ||
	       *checksum == pseudo_sum((u64)ip->saddr + ip->daddr, ip->protocol, be16(ip->tot_len) - sizeof(*ip));
}

INLINE int express_ipv4(struct express *x)
{
	struct iphdr *ip = x->frame + ETH_HLEN;
	u64 size = x->length - ETH_HLEN, ttl = ip->ttl;

	if (unlikely(*(u8 *)ip != 0x45 || be16(ip->tot_len) > size || ttl <= 1 ||
		     ip->protocol == IPPROTO_RSVP || (u8)ip->saddr == IN_LOOPBACKNET))
		return GENERAL;
	u64 slot = ipv4_slot(be32(ip->daddr), EXPRESS_STEPS);
	u64 entry = entry_in(slot);
	struct rewrite *rewrite = express_rewrite(entry, size);

	if (!rewrite || may_be_unfinished(x, ip))
		return GENERAL;
	u64 rest = SETTINGS->traffic_class[ip->tos >> 2] << 9 | LSE_BOTTOM | ttl - 1;
	__be32 inner = be32(ENTRY_LABEL(entry) << 12 | rest) | SETTINGS->pipe;

	set_ipv4_ttl(ip, ttl - 1);
	if (bpf_xdp_adjust_head(x->ctx, (rewrite->depth + 1) * -LSE_SIZE) || !has_express_size(x)) {
		count_outcome(DROP_NO_HEADROOM);
		return XDP_DROP;
	}
	count_traffic(slot, x->length);
	return express_send(x, rewrite, rewrite->depth, inner);
}

/* Returns XDP's verdict, or GENERAL. */
INLINE int express(struct express *x)
{
	if (unlikely(!has_express_size(x)))
		return GENERAL;
	u64 device = x->ctx->ingress_ifindex;
	u64 unexpected = whole(doors)[device % INTERFACES] ^ *(u64 *)x->frame << 16 ^ device;

	x->length = (void *)(long)x->ctx->data_end - x->frame;
	if (unlikely(unexpected | SETTINGS->capture_until)) {
		if (unexpected != DOOR_JUMBO || SETTINGS->capture_until)
			return GENERAL;
		x->length = bpf_xdp_get_buff_len(x->ctx);
	}
	__be16 ethertype = ((struct ethhdr *)x->frame)->h_proto;

	if (likely(ethertype == be16(ETH_P_MPLS_UC)))
		return express_labels(x);
	return ethertype == be16(ETH_P_IP) ? express_ipv4(x) : GENERAL;
}
