/* How frames pass between the link loop and Open vSwitch: through shared memory, or else through a veth pair. */
#pragma once
#include <sys/uio.h>

#include "shared_trunk.h"

enum { MACS_BYTES = 12, TAG_BYTES = 4, SLOT_BYTES = 2048, BATCH = 64 };

struct trunk {
    int reader, sender, doorbell, knocks, next_slot;
    uint8_t *slots; /* the reader's packet ring */
    struct shared_trunk *shared;
    int is_shared; /* for this turn */
};

/* Gets a frame without its tag. The bytes last until it returns. */
typedef void frame_receiver(void *context, int vlan, const uint8_t *bytes, int length);

/* The library is also loaded into ovs-vswitchd, which must not see these names. */
#pragma GCC visibility push(hidden)

/* `reader` and `sender` are packet sockets on the veth pair. `memory` is the shared trunk, `doorbell` wakes the switch,
 * and at `knocks` it wakes the loop. Returns 0, or -1 with errno set. Call trunk_close in either case. */
int trunk_open(struct trunk *trunk, int reader, int sender, int memory, int doorbell, int knocks);
void trunk_close(struct trunk *trunk);

/* Read and write only between these two. */
void trunk_begin_turn(struct trunk *trunk);
void trunk_end_turn(struct trunk *trunk);

/* Both return how many frames they moved. At most BATCH may be written at once, each with its tag. */
int trunk_read(struct trunk *trunk, frame_receiver *receive, void *context);
int trunk_write(struct trunk *trunk, struct iovec *frames, int count);

/* Both end early when `other` can be read, unless it is -1. A wait also ends at a frame from the switch. */
void trunk_sleep(struct trunk *trunk, int other, int64_t duration_ns);
void trunk_await(struct trunk *trunk, int other, int64_t longest_ns);

#pragma GCC visibility pop
