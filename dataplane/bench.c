/* What `hlsp bench forwarding` runs beside the forwarder. The loader defines the capitals. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>

#define PUSHED 12 /* three labels */

enum { FORWARDER, FLOOR };

BPF_PROG_ARRAY(then, 2);
BPF_PERCPU_ARRAY(arrived, u64, 1);

/* The floor: the least that any XDP program could do for a hop. */
int bench_floor(struct xdp_md *ctx)
{
	u8 *frame = (void *)(long)ctx->data;

	if (frame + ETH_HLEN + 4 > (u8 *)(long)ctx->data_end || frame[ETH_HLEN + 3] <= 1)
		return XDP_DROP;
	frame[ETH_HLEN + 3]--;
	return bpf_redirect(RING_OUT, 0);
}

/* Lets a push be repeated round a ring, by stripping the three labels before the forwarder runs.
 * The last label says which destination comes next. */
static inline __attribute__((always_inline)) int before(struct xdp_md *ctx, u32 program)
{
	u32 *words = (void *)(long)ctx->data;
	struct iphdr *ip = (void *)words + ETH_HLEN + PUSHED;

	if ((void *)(ip + 1) > (void *)(long)ctx->data_end || ip->ttl <= 1)
		return XDP_DROP;
	u32 last = __builtin_bswap32(((u32 *)ip)[-1]) >> 12;
	u32 destination = __builtin_bswap32(FIRST_DESTINATION + last - FIRST_LABEL);
	u64 sum = (u64)(u16)~ip->check + (u32)~ip->daddr + destination;

	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	ip->check = ~(sum + (sum >> 16));
	ip->daddr = destination;
	if (program == FORWARDER) {
		words[3] = words[0];
		words[4] = words[1];
		words[5] = words[2];
		((u16 *)ip)[-1] = __builtin_bswap16(ETH_P_IP);
	}
	bpf_xdp_adjust_head(ctx, program == FORWARDER ? PUSHED : 0);
	then.call(ctx, program);
	return XDP_ABORTED;
}

int bench_unlabel(struct xdp_md *ctx)
{
	return before(ctx, FORWARDER);
}

/* Nearly the same work before the floor, which shows what to take off a push's time. */
int bench_control(struct xdp_md *ctx)
{
	return before(ctx, FLOOR);
}

/* Counts and drops the frames that still end with the benchmark's mark. All else passes. */
int bench_count(struct xdp_md *ctx)
{
	u32 first = 0, mark = 0;
	u64 *count = arrived.lookup(&first);

	bpf_xdp_load_bytes(ctx, bpf_xdp_get_buff_len(ctx) - sizeof(mark), &mark, sizeof(mark));
	if (!count || mark != __builtin_bswap32(MARK))
		return XDP_PASS;
	++*count;
	return XDP_DROP;
}
