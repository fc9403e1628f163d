/* Labelled packets: pop and look again, until a label says where to go (RFC 3031, 3.11). */
#pragma once

#include "index.h"
#include "parse.h"

INLINE void count_packet(struct packet *p)
{
	count_traffic(traffic_row(), bounded(p->slot, SLOTS, NO_SLOT), p->length);
}

/* A label with no entry. ROUTE means that it is popped. */
INLINE enum outcome handle_reserved(struct packet *p, u32 lse)
{
	u32 label = LSE_LABEL(lse);

	if (label >= FIRST_UNRESERVED)
		return DROP_UNKNOWN_LABEL;
	if (lse & LSE_BOTTOM)
		return DROP_RESERVED_LABEL;
	if (label == ENTROPY_LABEL_INDICATOR) { /* RFC 6790, 4.1 */
		p->top += LSE_SIZE;
		return ROUTE;
	}
	if (label != ROUTER_ALERT)
		return DROP_RESERVED_LABEL;
	if (p->in->role != ROLE_LOCAL)
		return PUNT_ROUTER_ALERT;
	p->alert = true; /* the daemon has seen it, and sends it on (RFC 3032, 2.1) */
	return ROUTE;
}

/* Explicit nulls have entries like any other label, so they may sit anywhere (RFC 4182). */
INLINE enum outcome switch_label(struct packet *p)
{
	enum outcome outcome = find_payload(p);
	s64 ttl_left = opaque(0); /* negative once any TTL that counts is below 2 */

	if (unlikely(outcome != SEND))
		return outcome;
#pragma nounroll
	for (u32 popped = 0; popped < MAX_STACK; popped++) {
		__be32 *top = bytes_at(p, p->top, LSE_SIZE);

		if (unlikely(!top))
			return DROP_TRUNCATED;
		u32 lse = be32(*top);

		p->top += LSE_SIZE;
		p->traffic_class = LSE_CLASS(lse);
		if (!popped || SETTINGS->pipe)
			p->ttl = LSE_TTL(lse);
		p->ttl = opaque(p->ttl);
		ttl_left |= opaque(p->ttl - 2LL);
		p->slot = opaque(label_slot(LSE_LABEL(lse)));
		p->entry = entry_in(p->slot);

		u32 action = ENTRY_ACTION(p->entry);

		if (likely(action == ACTION_SEND || action == ACTION_GROUP)) {
			bool is_broken = p->entry & ENTRY_BOTTOM_ONLY && !(lse & LSE_BOTTOM);

			outcome = unlikely(is_broken) ? DROP_BROKEN_LSP : SEND;
			break;
		}
		if (action == ACTION_NONE) {
			outcome = handle_reserved(p, lse);
		} else if (p->entry & ENTRY_BOTTOM_ONLY && !(lse & LSE_BOTTOM)) {
			outcome = DROP_BROKEN_LSP;
		} else {
			if (opaque(popped) >= opaque(p->counted))
				count_packet(p);
			outcome = ROUTE;
		}
		if (outcome != ROUTE || opaque(p->top) == opaque(p->payload))
			break;
		p->alert = opaque(p->alert);
	}
	/* A packet whose LSP ends here may be for this router, and then needs no more TTL. */
	p->expired = ttl_left < 0;
	if (unlikely(p->expired) && outcome != ROUTE)
		return PUNT_TTL_EXPIRED;
	return outcome;
}
