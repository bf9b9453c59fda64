/* The part of the emulated links that runs inside ovs-vswitchd, which is started with this library in LD_PRELOAD.
 *
 * It stands in for libxdp, so that the switch's AF_XDP port is the memory of shared_trunk.h. A switch that does not
 * call these functions gets a real AF_XDP socket, and the loop then reaches it through the kernel.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>

#include "shared_trunk.h"

enum { LONGEST_DOZE_MS = 2 }; /* the polling thread has chores besides frames */
enum { KERNEL_HEADROOM_BYTES = 256 };

/* These two are fixed by libxdp's binary interface. */
struct ring_view {
    uint32_t cached_produced, cached_consumed, mask, size;
    void *produced, *consumed, *entries, *flags;
};
struct buffer_layout {
    uint32_t empty_entries, done_entries, frame_bytes, headroom_bytes;
};

static struct shared_trunk *trunk;

static int descriptor(const char *variable) {
    const char *number = getenv(variable);
    return number ? atoi(number) : -1;
}

static void show_ring(struct ring *ring, struct ring_view *view, int switch_produces) {
    ring->produced = ring->consumed = 0;
    *view = (struct ring_view){0, switch_produces ? RING_ENTRIES : 0, RING_ENTRIES - 1, RING_ENTRIES,
                               &ring->produced, &ring->consumed, ring->offsets, &ring->flags};
}

int xsk_umem__create(void **handle, void *buffer, uint64_t bytes, struct ring_view *empty, struct ring_view *done,
                     const struct buffer_layout *layout) {
    int memory = descriptor("CLUSPR_TRUNK_MEMORY"), access = PROT_READ | PROT_WRITE;
    if (bytes > BUFFER_BYTES || layout->empty_entries > RING_ENTRIES || (trunk && trunk->attached))
        return -(errno = EINVAL);
    void *mapped = trunk ? trunk : mmap(NULL, sizeof *trunk, access, MAP_SHARED, memory, 0);
    if (mapped == MAP_FAILED || mmap(buffer, bytes, access, MAP_SHARED | MAP_FIXED, memory, 0) == MAP_FAILED)
        return -errno;
    *handle = trunk = mapped;
    trunk->headroom_bytes = KERNEL_HEADROOM_BYTES + layout->headroom_bytes;
    show_ring(&trunk->empty, empty, 1);
    show_ring(&trunk->done, done, 0);
    return 0;
}

int xsk_socket__create(void **handle, const char *interface, uint32_t queue, void *buffer, struct ring_view *to_switch,
                       struct ring_view *from_switch, const void *options) {
    show_ring(&trunk->to_switch, to_switch, 0);
    show_ring(&trunk->from_switch, from_switch, 1);
    *handle = trunk;
    trunk->attached = 1;
    return 0;
}

void xsk_socket__delete(void *handle) {
    trunk->attached = 0;
    for (int waited_ms = 0; trunk->in_use && waited_ms < 1000; waited_ms++)
        poll(NULL, 0, 1);
}

int xsk_umem__delete(void *handle) {
    return 0;
}

/* The switch sends an empty datagram here when it has frames for a loop that has asked to be woken. */
int xsk_socket__fd(const void *handle) {
    static int knocker = -1;
    return knocker < 0 ? knocker = descriptor("CLUSPR_TRUNK_KNOCKER") : knocker;
}

/* The switch checks that an attached socket has a program to feed it. The second is the name before libbpf 0.7. */
int bpf_xdp_query_id(int interface, int flags, uint32_t *program) {
    *program = trunk && trunk->attached;
    return 0;
}

int bpf_get_link_xdp_id(int interface, uint32_t *program, uint32_t flags) {
    return bpf_xdp_query_id(interface, flags, program);
}

/* The polling thread cannot wait for frames, only sleep between polls, and after each burst it starts again from
 * sleeps of a microsecond. Under load those cost as much as the switching. So its sleeps are turned into waiting for
 * the doorbell, an eventfd that the loop rings. An Open vSwitch that sleeps by another call just goes on polling. */
int nanosleep(const struct timespec *duration, struct timespec *left) {
    static _Thread_local int checked, doorbell = -1;
    if (!checked) {
        char thread_name[16] = "";
        prctl(PR_GET_NAME, thread_name);
        if (!strncmp(thread_name, "pmd", 3))
            doorbell = descriptor("CLUSPR_TRUNK_DOORBELL");
        checked = 1;
    }
    if (doorbell < 0 || duration->tv_sec || duration->tv_nsec > LONGEST_DOZE_MS * 1000000) {
        int failure = clock_nanosleep(CLOCK_MONOTONIC, 0, duration, left);
        if (failure)
            errno = failure;
        return failure ? -1 : 0;
    }
    struct pollfd bell = {doorbell, POLLIN, 0};
    if (!(trunk && ring_count(&trunk->to_switch)) && poll(&bell, 1, LONGEST_DOZE_MS) > 0)
        eventfd_read(doorbell, &(eventfd_t){0});
    return 0;
}
