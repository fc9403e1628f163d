/* hlsp's forwarder. One XDP program serves every interface, by the role that the daemon gave it. */
#include <linux/pkt_cls.h>

#include "express.h"
#include "ftn.h"
#include "ilm.h"
#include "report.h"
#include "stack.h"

/* A port is the door of one LSP, for labelled packets as for IP. */
INLINE enum outcome enter_port(struct packet *p)
{
	enum outcome outcome = find_payload(p);
	__be32 *top = bytes_at(p, p->top, LSE_SIZE);

	if (outcome != SEND || !top)
		return outcome;
	p->ttl = LSE_TTL(be32(*top));
	p->traffic_class = LSE_CLASS(be32(*top));
	p->slot = p->in->slot;
	p->entry = entry_in(p->slot);
	p->routed = true;
	return SEND;
}

INLINE enum outcome classify(struct packet *p)
{
	struct ethhdr *ethernet = bytes_at(p, 0, ETH_HLEN);
	u64 network = ETH_HLEN;
	u32 vlan = 0;

	if (unlikely(!ethernet))
		return DROP_TRUNCATED;
	__be16 ethertype = ethernet->h_proto;

	if (unlikely(ethertype == be16(ETH_P_8021Q))) {
		__be16 *tag = bytes_at(p, ETH_HLEN, VLAN_SIZE);

		if (!tag)
			return DROP_TRUNCATED;
		vlan = be16(tag[0]) & 0xfff;
		ethertype = tag[1];
		network += VLAN_SIZE;
	}
	p->network = p->top = p->payload = opaque(network);
	p->in = find_interface(p->ctx->ingress_ifindex, opaque(vlan));

	bool has_labels = ethertype == be16(ETH_P_MPLS_UC);

	if (unlikely(!p->in))
		return has_labels ? DROP_UNLISTED_INTERFACE : PASS;
	if (likely(p->in->role <= ROLE_LOCAL)) {
		if (unlikely(!is_addressed_to(ethernet, p->in)))
			return PASS;
	} else if (p->in->role == ROLE_KERNEL) {
		return PASS;
	} else if (p->in->role == ROLE_PORT && has_labels) {
		return enter_port(p);
	}
	if (has_labels) {
		enum outcome outcome = switch_label(p);

		if (outcome == SEND)
			p->ttl--;
		return outcome;
	}
	return ethertype == be16(ETH_P_IP) || ethertype == be16(ETH_P_IPV6) ? ROUTE : PASS;
}

int hlsp_forward(struct xdp_md *ctx)
{
	struct express x = { .ctx = ctx };
	int verdict = express(&x);

	if (likely(verdict != GENERAL))
		return verdict;
	struct packet p = { .ctx = ctx, .counted = opaque(x.counted) };

	p.length = bpf_xdp_get_buff_len(ctx);
	if (unlikely(SETTINGS->capture_until))
		capture(&p, ctx->ingress_ifindex, false);

	enum outcome outcome = classify(&p);

	if (outcome == ROUTE)
		outcome = route(&p);
	if (outcome == SEND)
		outcome = send(&p);
	else if (outcome == DELIVER)
		outcome = deliver(&p);

	if (likely(outcome == SENT))
		return XDP_REDIRECT;
	if (outcome == PASS)
		return XDP_PASS;
	if (outcome <= PUNT_ECHO_REQUEST)
		return punt(&p, outcome);
	count_outcome(outcome);
	return XDP_DROP;
}

/* At tc ingress of the local interface: sends finished frames the way that the kernel sends its
 * own, for interfaces that take none from XDP. */
int hlsp_relay(struct __sk_buff *skb)
{
	u16 source[3];

	if (bpf_skb_load_bytes(skb, ETH_ALEN, source, ETH_ALEN) || source[0])
		return TC_ACT_OK;
	u32 interface = source[1] | source[2] << 16;
	u64 *mac = relayed.lookup(&interface);

	if (!mac || bpf_skb_store_bytes(skb, ETH_ALEN, mac, ETH_ALEN, 0))
		return TC_ACT_SHOT;
	return bpf_redirect(interface, 0);
}
