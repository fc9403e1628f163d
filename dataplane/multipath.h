/* One path of a group, by the packet's DSCP and then by a hash of its flow. */
#pragma once

#include "parse.h"

struct flow {
	u64 hash;
	u32 dscp;
};

INLINE u64 mix(u64 hash, u64 value)
{
	hash = (hash ^ value) * 0x9e3779b97f4a7c15ULL;
	return hash ^ hash >> 32;
}

INLINE u64 mix_ports(struct packet *p, u64 hash, u64 start, u32 protocol)
{
	u32 *ports = bytes_at(p, start, sizeof(*ports));
	bool has_ports = protocol == IPPROTO_TCP || protocol == IPPROTO_UDP ||
			 protocol == IPPROTO_SCTP;

	return mix(hash, (u64)protocol << 32 | (ports && has_ports ? *ports : 0));
}

/* Only the first fragment has ports, so no fragment's are used. */
INLINE void read_payload(struct packet *p, struct flow *flow)
{
	u32 version = ip_version(p);
	struct iphdr *ipv4 = version == 4 ? ipv4_header(p) : NULL;
	struct ipv6hdr *ipv6 = version == 6 ? ipv6_header(p) : NULL;

	if (ipv4) {
		flow->dscp = ipv4->tos >> 2;
		flow->hash = mix(flow->hash, (u64)ipv4->saddr << 32 | ipv4->daddr);
		if (!(ipv4->frag_off & be16(IP_FRAGMENT)))
			flow->hash = mix_ports(p, flow->hash, p->payload + ipv4->ihl * 4,
					       ipv4->protocol);
	} else if (ipv6) {
		u64 *addresses = (u64 *)&ipv6->saddr;

		flow->dscp = ipv6_dscp(ipv6);
		for (u32 half = 0; half < 4; half++)
			flow->hash = mix(flow->hash, addresses[half]);
		flow->hash = mix_ports(p, flow->hash, p->payload + sizeof(*ipv6), ipv6->nexthdr);
	}
}

/* Returns whether an entropy label stands for the whole flow. Reserved labels are no keys
 * (RFC 6790, 4.3). */
INLINE bool read_labels(struct packet *p, struct flow *flow)
{
	u64 above = 0;

#pragma nounroll
	for (u64 depth = 0; depth < MAX_STACK; depth++) {
		u64 place = p->network + depth * LSE_SIZE;
		__be32 *lse = bytes_at(p, place, LSE_SIZE);

		if (!lse || opaque(place) == opaque(p->payload))
			break;
		u64 label = LSE_LABEL(be32(*lse));

		if (above == ENTROPY_LABEL_INDICATOR) {
			flow->hash = mix(SETTINGS->seed, label);
			return true;
		}
		if (label >= FIRST_UNRESERVED)
			flow->hash = mix(flow->hash, label);
		above = opaque(label);
	}
	return false;
}

INLINE void read_flow(struct packet *p, struct flow *flow)
{
	flow->hash = SETTINGS->seed;
	flow->dscp = p->traffic_class << 3;
	u64 has_entropy = opaque(read_labels(p, flow)), of_labels = opaque(flow->hash);

	flow->hash = of_labels;
	read_payload(p, flow);
	if (has_entropy)
		flow->hash = of_labels;
}

/* Where no usable path is meant for the DSCP, any usable path will do. */
INLINE u64 choose_path(struct packet *p)
{
	u64 id = ENTRY_GROUP(p->entry);
	struct group *group = groups.lookup(&id);
	struct flow flow;

	if (!group)
		return 0;
	read_flow(p, &flow);
	u32 dscp = opaque(flow.dscp) % CODE_POINTS;
	u64 usable = opaque(0), usable_weight = usable, meant = usable, meant_weight = usable;

#pragma nounroll
	for (u32 n = 0; n < MAX_PATHS && n < group->count; n++) {
		struct path *path = &group->paths[n];
		u64 is_usable = opaque(~version_of(path->entry) / UNUSABLE) & 1;
		u64 is_meant = is_usable & path->code_points >> dscp;

		usable |= is_usable << n;
		usable_weight += is_usable * path->weight;
		meant |= is_meant << n;
		meant_weight += is_meant * path->weight;
	}
	u64 choices = opaque(meant ? meant : usable);
	s64 point = (mix(flow.hash, 0) >> 32) * (meant ? meant_weight : usable_weight) >> 32;

#pragma nounroll
	for (u32 n = 0; n < MAX_PATHS; n++) {
		point -= (choices >> n & 1) * group->paths[n].weight;
		if (point < 0)
			return group->paths[n].entry;
	}
	return group->paths[0].entry; /* which drops, and counts the cause */
}
