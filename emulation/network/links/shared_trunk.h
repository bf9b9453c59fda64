/* The trunk as memory that the link loop (trunk.c) shares with ovs-vswitchd (in_switch.c).
 *
 * Open vSwitch takes it for an AF_XDP socket: a buffer of frames and four rings, as in the kernel's
 * Documentation/networking/af_xdp.rst. The loop plays the kernel's part, so a frame crosses with no system call.
 */
#pragma once
#include <linux/if_xdp.h>
#include <stdint.h>

enum { RING_ENTRIES = 2048, BUFFER_BYTES = 64 << 20 };

/* The two counts only grow. Each has a cache line, since different processors write them. */
struct ring {
    _Alignas(64) _Atomic uint32_t produced;
    _Alignas(64) _Atomic uint32_t consumed;
    _Alignas(64) _Atomic uint32_t flags;
    union {
        uint64_t offsets[RING_ENTRIES]; /* into the buffer */
        struct xdp_desc frames[RING_ENTRIES];
    };
};

struct shared_trunk {
    uint8_t buffer[BUFFER_BYTES];
    struct ring empty, to_switch; /* the switch lends places in the buffer, and gets them back filled */
    struct ring from_switch, done;
    uint32_t headroom_bytes;
    /* The switch clears the first and waits for the second to clear, before it takes its rings away. */
    _Atomic int attached, in_use;
};

static inline uint32_t ring_count(struct ring *ring) {
    return ring->produced - ring->consumed;
}
