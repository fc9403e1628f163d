/* From an IPv4 prefix, or a label beyond the array, to its slot.
 *
 * Prefixes are in a hash table with linear probing, in which a word holds a key and its value. The
 * kernel's hash map would cost a call and a second cache miss, and its trie a miss at every level.
 */
#pragma once

#include "tables.h"

#define INDEX_STEPS 128 /* of one look-up; the index is sparse, so a key takes about one */

INLINE u64 first_place(u64 key)
{
	return key * 0x9e3779b97f4a7c15ULL >> (64 - INDEX_BITS);
}

INLINE u64 word_at(u64 place)
{
	return READ_ONCE(whole(slots)[place % (1 << INDEX_BITS)]);
}

/* A prefix's key is its bits with a 1 after them. `size` is how many addresses it has. */
INLINE u64 prefix_key(u64 address, u64 size)
{
	return (address & -size) << 1 | size;
}

/* The longest match. Tries each length that is in use near the address, and gives up after `steps`.
 * Most look-ups end at the first word, so that is tried ahead of the loop. */
INLINE u64 ipv4_slot(u64 address, u64 steps)
{
	KEEP(address);
	u64 untried = whole(lengths)[(u32)address >> 16];
	u64 longest = prefix_key(address, untried & -untried);
	u64 first = word_at(first_place(longest));

	if (likely(first >> VALUE_BITS == longest && untried))
		return first % (1 << VALUE_BITS);
	u64 probe = opaque(0);

#pragma nounroll
	for (u64 step = 0; untried && step < steps; step++) {
		u64 key = prefix_key(address, untried & -untried);
		u64 word = word_at(first_place(key) + probe);

		if (likely(word >> VALUE_BITS == key))
			return word % (1 << VALUE_BITS);
		u64 goes_on = (s64)opaque(word | -word) >> 63; /* a branch swamps the verifier */

		probe = probe + 1 & goes_on;
		untried &= untried - 1 | goes_on;
	}
	return NO_SLOT;
}

INLINE u64 label_slot(u64 label)
{
	KEEP(label); /* or `high_labels` may go unused, and then the daemon cannot find it */
	if (likely(label < LABELS))
		return label;
	return READ_ONCE(whole(high_labels)[label & MAX_LABEL]) ?: NO_SLOT;
}
