/* Copies of frames for user space: punts to the daemon, and captures. */
#pragma once

#include "parse.h"

#define PUNT_BURST 100

/* Returns the report's size, or 0. */
INLINE u64 fill_report(struct packet *p, struct report *report, u64 now, u32 interface, u32 event)
{
	u64 length = opaque(p->length);

	if (length > MAX_FRAME)
		length = MAX_FRAME;
	KEEP(length);
	length = ((length - 1) & MAX_FRAME) + 1; /* the same, in a form that shows it is not 0 */
	report->time = now;
	report->interface = interface;
	report->event = event;
	if (bpf_xdp_load_bytes(p->ctx, 0, report->frame, length))
		return 0;
	return __builtin_offsetof(struct report, frame) + length;
}

INLINE void capture(struct packet *p, u32 interface, bool is_sent)
{
	u64 now = bpf_ktime_get_ns();
	u32 first = 0;
	struct report *report = scratch.lookup(&first);

	if (now > SETTINGS->capture_until) { /* its reader was killed */
		SETTINGS->capture_until = 0;
		return;
	}
	if (!report)
		return;
	u64 size = fill_report(p, report, now, interface, is_sent);

	if (!size || captured.ringbuf_output(report, size, 0))
		__sync_fetch_and_add(&SETTINGS->capture_lost, 1);
}

/* Each cause has its own allowance, so that a flood of one starves no other. CPUs that race for
 * it can only let a few more through. */
INLINE bool is_within_rate(struct packet *p, u32 cause, u64 now)
{
	u64 *due = punts_due.lookup(&cause), interval = SETTINGS->punt_interval;

	if (!due || *due >= now + PUNT_BURST * interval)
		return false;
	*due = (*due > now ? *due : now) + interval;
	return true;
}

/* The daemon's slow path reads the ring. LSP ping listens on the interface, as it does with the
 * kernel back end, so whatever may be an echo request also goes on to the kernel. */
INLINE int punt(struct packet *p, u32 cause)
{
	u64 now = bpf_ktime_get_ns();
	u32 first = 0;
	struct report *report = scratch.lookup(&first);

	if (!report || !p->in || !is_within_rate(p, cause, now)) {
		count_outcome(DROP_PUNT_RATE);
		return XDP_DROP;
	}
	if (cause != PUNT_ECHO_REQUEST) {
		u64 size = fill_report(p, report, now, p->in->index, cause);

		report->mtu = p->mtu;
		report->role = p->in->role;
		if (!size || punts.ringbuf_output(report, size, 0)) {
			count_outcome(DROP_PUNT_QUEUE_FULL);
			return XDP_DROP;
		}
	}
	count_outcome(cause);
	return cause == PUNT_TOO_BIG ? XDP_DROP : XDP_PASS;
}
