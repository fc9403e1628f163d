/* Everything that the program shares with the daemon; forwarding/xdp/layout.py is its mirror.
 *
 * A label or a prefix has a slot, which holds its entry and its counters. An entry is one word: a
 * label and a next hop. A next hop names the rewrite that is in force for it: the Ethernet header
 * and the outer labels, ready made. Rewrites and groups never change while in use, so the daemon
 * changes anything by storing one word, and no packet sees half of a change.
 *
 * The loader defines the sizes: LABELS, SLOTS, INDEX_BITS, NEXT_HOPS (a power of 2), CPUS and
 * PAGE_SIZE.
 */
#pragma once

#include <linux/bpf.h>

#define MAX_LABEL 0xfffff
#define MAX_DEPTH 16 /* the most labels that one hop pushes */
#define MAX_STACK 32 /* the most labels that a packet may arrive with */
#define MAX_PATHS 16
#define MAX_FRAME 16383
#define CODE_POINTS 64

#define INLINE static inline __attribute__((always_inline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/* Holds a value in one register as it is, so that the compiler drops no mask from it that the
 * verifier needs, and does not work it out again at each use. */
#define KEEP(value) asm volatile("" : "+r"(value))
#define READ_ONCE(place) (*(volatile typeof(place) *)&(place))
#define WRITE_ONCE(place, value) (READ_ONCE(place) = (value))

/* What becomes of a packet. Each punt and each drop has a counter, named in layout.py. */
enum outcome {
	PUNT_TTL_EXPIRED,
	PUNT_TOO_BIG,
	PUNT_ROUTER_ALERT,
	PUNT_ECHO_REQUEST,
	DROP_TRUNCATED,
	DROP_NO_BOTTOM_OF_STACK,
	DROP_STACK_TOO_DEEP,
	DROP_UNLISTED_INTERFACE,
	DROP_UNKNOWN_LABEL,
	DROP_RESERVED_LABEL,
	DROP_BROKEN_LSP,
	DROP_NOT_IP,
	DROP_NO_ROUTE,
	DROP_LINK_DOWN,
	DROP_UNRESOLVED_NEIGHBOR,
	DROP_NO_HEADROOM,
	DROP_PUNT_RATE,
	DROP_PUNT_QUEUE_FULL,
	COUNTED_OUTCOMES,
	PASS = COUNTED_OUTCOMES, /* to the kernel, as it came */
	DELIVER, /* to the kernel, without its labels */
	ROUTE, /* by the IP packet's destination */
	SEND, /* by the entry that was found */
	SENT,
};

struct settings {
	u32 version; /* of this layout; it stays first for ever */
	u32 labels;
	u64 zero; /* see opaque() */
	u64 capture_until; /* a capture renews this while it lives; 0 when there is none */
	u64 capture_lost;
	u64 punt_interval; /* in nanoseconds */
	u32 seed; /* differs between routers, so that they do not all split flows alike */
	__be32 pipe; /* for the pipe model (RFC 3443), a stack entry with just TTL 255; else 0 */
	u8 traffic_class[CODE_POINTS];
};

enum role {
	ROLE_NONE,
	ROLE_LISTED, /* named in the configuration */
	ROLE_VETH, /* listed, and its peer may leave checksums unfinished */
	ROLE_LOCAL, /* carries what this machine sends into LSPs */
	ROLE_PORT, /* all that arrives goes by the entry in `slot` */
	ROLE_KERNEL, /* all that arrives is the kernel's */
};

#define INTERFACES 4096
#define INTERFACE_PROBES 8

struct interface {
	u32 device; /* the index of the interface to which the program is attached */
	u16 vlan;
	u16 role;
	u32 slot;
	u32 index; /* the device's, or its VLAN sub-interface's */
	u8 mac[6];
	u8 unused[10];
};

/* A door is an untagged, listed interface as one word: (MAC address << 16) ^ index ^ any flag. */
#define DOOR_JUMBO (1 << 15) /* its frames may come in several buffers */

/* An entry is, from its lowest bit: action (4), flags (4), MTU (16), label (20), next hop (20).
 * A group's ID takes the place of the last two. */
enum action {
	ACTION_NONE,
	ACTION_SEND,
	ACTION_GROUP,
	ACTION_POP,
	ACTION_PORT, /* pop, and send the IP packet beneath to the next hop, which is a port */
};

#define ENTRY_HAS_LABEL 0x10
#define ENTRY_BOTTOM_ONLY 0x20
#define ENTRY_ACTION(entry) ((entry) & 0xf)
#define ENTRY_MTU(entry) ((entry) >> 8 & 0xffff)
#define ENTRY_LABEL(entry) ((entry) >> 24 & 0xfffff)
#define ENTRY_NEXT_HOP(entry) ((entry) >> 44)
#define ENTRY_GROUP(entry) ((entry) >> 24)

/* A label below LABELS is its own slot. */
#define NO_SLOT 3 /* implicit null's, which is always empty; for a prefix, the kernel routes it */
#define SLOT_OWN (1U << 29) /* beside a prefix's slot: it is an address of this machine */
#define UNUSABLE (1U << 31) /* beside a next hop's rewrite: a group passes it over */

#define VALUE_BITS 30 /* of a word of `slots`; its key has the rest */

struct ipv6_key {
	u32 length;
	u32 address[4];
};

struct path {
	u64 entry;
	u64 code_points; /* one bit for each DSCP that may take this path */
	u32 weight;
	u32 selective; /* the code points were asked for, rather than left over */
};

struct group {
	u64 count;
	struct path paths[MAX_PATHS];
};

enum reach {
	REACH_DOWN,
	REACH_UNRESOLVED,
	REACH_DIRECT,
	REACH_RELAY, /* the interface takes no XDP frames, so they go by hlsp_relay() */
};

struct rewrite {
	u8 macs[12]; /* destination, then source */
	__be16 vlan;
	u16 express_limit; /* express.h takes less than this beneath one more label, or nothing */
	u32 device; /* where XDP sends the frame */
	u8 reach;
	u8 depth;
	u16 signalled_mtu;
	__be32 labels[MAX_DEPTH];
	u32 interface;
	u16 mtu; /* the most bytes beneath `labels` */
	u8 address_length; /* the neighbour's address is here for the next daemon to read */
	u8 address[16];
	u8 unused[17];
} __attribute__((aligned(8)));

struct traffic {
	u64 packets;
	u64 bytes;
};

/* A copy of a frame, for the daemon or for a capture. */
struct report {
	u64 time;
	u32 interface;
	u16 mtu; /* of a packet that is too big: the largest IP packet that would fit */
	u8 event; /* a punt's outcome; or, in a capture, whether the frame was sent */
	u8 role;
	u8 frame[MAX_FRAME + 1];
};

/* A look-up in an array map takes ten instructions, and these take one. The loader makes each a
 * map with a single value, which is the whole array, and knows it by its first four letters. */
#define WHOLE_ARRAY(name, type, size) BPF_F_TABLE("array", u32, type, name, size, BPF_F_MMAPABLE)
#define MOST_WHOLE_BYTES (1 << 29) /* the verifier's limit on a variable offset */
#define TAG(name) (name[0] | name[1] << 8 | name[2] << 16 | name[3] << 24)
#define whole(name) ((typeof(name.leaf) *)bpf_pseudo_fd(BPF_PSEUDO_MAP_VALUE, TAG(#name)))

/* The index, or `otherwise` unless it is below `limit`. In C, the compiler may check the bound on
 * one copy of an index and use another, and older verifiers lose the connection. */
#define bounded(index, limit, otherwise)                                                           \
	({                                                                                         \
		u64 _index = (index);                                                              \
                                                                                                   \
		asm("if %0 > %1 goto +1\ngoto +1\n%0 = %2"                                         \
		    : "+r"(_index)                                                                 \
		    : "i"((limit) - 1), "i"(otherwise));                                           \
		_index;                                                                            \
	})

WHOLE_ARRAY(settings, struct settings, 1);
WHOLE_ARRAY(interfaces, struct interface, INTERFACES);
WHOLE_ARRAY(doors, u64, INTERFACES);
WHOLE_ARRAY(entries, u64, SLOTS);
WHOLE_ARRAY(next_hops, u32, NEXT_HOPS);
WHOLE_ARRAY(rewrites, struct rewrite, NEXT_HOPS);
WHOLE_ARRAY(high_labels, u32, MAX_LABEL + 1); /* the slots of those from LABELS on */
WHOLE_ARRAY(slots, u64, 1 << INDEX_BITS); /* see index.h */
WHOLE_ARRAY(lengths, u64, 1 << 16); /* in use in each IPv4 /16: bit n is for n host bits */

#define SETTINGS whole(settings)

BPF_F_TABLE("lpm_trie", struct ipv6_key, u32, ipv6_slots, 1 << INDEX_BITS, BPF_F_NO_PREALLOC);
BPF_F_TABLE("hash", u64, struct group, groups, SLOTS, BPF_F_NO_PREALLOC);
BPF_TABLE("hash", u32, u64, relayed, INTERFACES); /* the MAC address of each such interface */

/* A row of SLOTS for each CPU. A per-CPU map would cost one more cache miss, for its pointer. */
BPF_F_TABLE("array", u32, struct traffic, traffic, CPUS * SLOTS, BPF_F_MMAPABLE);
BPF_PERCPU_ARRAY(outcomes, u64, COUNTED_OUTCOMES);

BPF_PERCPU_ARRAY(scratch, struct report, 1);
BPF_F_TABLE("array", u32, u64, punts_due, PUNT_ECHO_REQUEST + 1, BPF_F_MMAPABLE);
BPF_RINGBUF_OUTPUT(punts, (1 << 20) / PAGE_SIZE);
BPF_RINGBUF_OUTPUT(captured, (1 << 22) / PAGE_SIZE);

/* The same number, of which the verifier knows nothing. It then checks what follows once, rather
 * than once for every depth of stack, and the program loads many times faster. */
INLINE u64 opaque(u64 number)
{
	return number + READ_ONCE(SETTINGS->zero);
}

INLINE u64 entry_in(u64 slot)
{
	return READ_ONCE(whole(entries)[bounded(slot, SLOTS, NO_SLOT)]);
}

/* The rewrite that is in force for the entry's next hop, perhaps with UNUSABLE. */
INLINE u64 version_of(u64 entry)
{
	return READ_ONCE(whole(next_hops)[ENTRY_NEXT_HOP(entry) % NEXT_HOPS]);
}

INLINE struct rewrite *rewrite_of(u64 entry)
{
	struct rewrite *rewrite = &whole(rewrites)[version_of(entry) % NEXT_HOPS];

	KEEP(rewrite);
	return rewrite;
}

INLINE u64 traffic_row(void)
{
	return bounded(bpf_get_smp_processor_id(), CPUS, 0) * SLOTS;
}

/* `slot` is bounded. */
INLINE void count_traffic(u64 row, u64 slot, u64 length)
{
	struct traffic *counted;
	u32 key = row + slot;

	if ((u64)CPUS * SLOTS * sizeof(*counted) < MOST_WHOLE_BYTES)
		counted = &whole(traffic)[row + slot];
	else if (!(counted = traffic.lookup(&key)))
		return;
	counted->packets++;
	counted->bytes += length;
}

INLINE void count_outcome(u32 outcome)
{
	u64 *count = outcomes.lookup(&outcome);

	if (count)
		++*count;
}
