/* The emulated links' inner loop: take a frame from one end, hold it for the link's delay, give it to the other end.
 *
 * An end is either a VLAN on the trunk to Open vSwitch, or a host's tap device. Python sets the ends up and reads
 * the counters through ctypes (see loop.py); links_run has a thread to itself.
 *
 * A trip through Open vSwitch takes about 0.1 ms, which the network being emulated does not have. So a frame goes
 * down the trunk a little early, with the time at which it is due in a trailer, and its next link counts from that
 * time. Hosts and NFs never get a frame before it is due, and the time that they take is not made up for.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "trunk.h"

enum { ENDS = 4096, FRAMES = 1 << 17 };
enum { MAX_FRAME_BYTES = 1514, PROBE_ETHERTYPE = 0x88b5 };
enum { HEAD_START_NS = 800000 }; /* enough for a trip at loop.py's longest tick */
/* A longer tick saves processor time, and adds half as much delay at each way into or out of a host or an NF. */
enum { SHORTEST_TICK_NS = 80000, REST_PER_WORK = 3, TURNS_TO_TIME = 16 };
enum { LANES = 32 };
enum { FINE_BINS = 5000, FINE_BIN_NS = 10000, COARSE_BIN_NS = 10000000, LATENESS_BINS = 2 * FINE_BINS };
enum { IDLE_NS = 50000000 }; /* how soon an idle loop notices links_stop */
/* In the order of Counters in loop.py. */
enum { TO_TRUNK, QUEUE_DROPS, DOWN_DROPS, LOSS_DROPS, OWN_DROPS, COUNTERS };

/* Frames that a switch itself sends, such as the controller's probes, have none. */
struct __attribute__((packed)) trailer {
    int64_t due_ns;
    uint32_t mark;
};
enum { TRAILER_MARK = 0x4c1d0e5a };

struct queue {
    int64_t busy_until_ns, last_arrival_ns;
};

/* Python changes the atomic fields while the loop runs. */
struct end {
    int peer, tap, in_use;
    _Atomic int down, mirror;
    _Atomic int64_t delay_ns, jitter_ns, queue_ns;
    _Atomic double ns_per_byte, loss_share;
    int64_t last_due_ns[LANES];
    struct queue own_queue, *queue; /* the two ends of a link with shared capacity have one queue */
};

/* The bytes start TAG_BYTES in, so that a VLAN tag fits without moving the payload. */
struct frame {
    struct frame *next_free;
    int64_t due_ns;
    int length, to;
    uint8_t bytes[TAG_BYTES + MAX_FRAME_BYTES + sizeof(struct trailer)];
};

struct held {
    int64_t release_ns;
    struct frame *frame;
};

struct links {
    struct trunk trunk;
    int poller, held_count, frames_used;
    _Atomic int stopping;
    _Atomic int64_t longest_tick_ns;
    unsigned short random_state[3];
    struct frame *free_frames;
    uint64_t counters[COUNTERS], lateness[LATENESS_BINS];
    struct end ends[ENDS];
    struct held heap[FRAMES];
    struct frame frames[FRAMES];
};

static int64_t read_clock_ns(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static int64_t monotonic_ns(void) {
    return read_clock_ns(CLOCK_MONOTONIC);
}

static int64_t later(int64_t a_ns, int64_t b_ns) {
    return a_ns > b_ns ? a_ns : b_ns;
}

static int64_t earlier(int64_t a_ns, int64_t b_ns) {
    return a_ns < b_ns ? a_ns : b_ns;
}

static struct frame *take_frame(struct links *links) {
    struct frame *frame = links->free_frames;
    if (frame)
        links->free_frames = frame->next_free;
    else if (links->frames_used < FRAMES)
        frame = &links->frames[links->frames_used++];
    return frame;
}

static void free_frame(struct links *links, struct frame *frame) {
    frame->next_free = links->free_frames;
    links->free_frames = frame;
}

static void heap_push(struct links *links, struct held entry) {
    int at = links->held_count++;
    for (; at && links->heap[(at - 1) / 2].release_ns > entry.release_ns; at = (at - 1) / 2)
        links->heap[at] = links->heap[(at - 1) / 2];
    links->heap[at] = entry;
}

static struct held heap_pop(struct links *links) {
    struct held *heap = links->heap, first = heap[0], last = heap[--links->held_count];
    int at = 0;
    for (int child; (child = 2 * at + 1) < links->held_count; at = child) {
        child += child + 1 < links->held_count && heap[child + 1].release_ns < heap[child].release_ns;
        if (heap[child].release_ns >= last.release_ns)
            break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return first;
}

static void mirror(struct end *end, const uint8_t *bytes, int length) {
    int socket = end->mirror;
    if (socket >= 0)
        send(socket, bytes, length, MSG_DONTWAIT | MSG_NOSIGNAL);
}

/* A flow's frames share their destination MAC, and so their lane. */
static int lane_of(const uint8_t *bytes) {
    uint64_t mac = 0;
    memcpy(&mac, bytes, MACS_BYTES / 2);
    return (mac * 0x9e3779b97f4a7c15u >> 56) % LANES;
}

/* When a frame reaches the other end, or -1 if the queue is full. A link's delay includes the time to send one
 * frame, so only waiting behind other frames adds to it. */
static int64_t join_queue(struct links *links, struct end *end, int lane, int length, int64_t arrival_ns) {
    struct queue *queue = end->queue;
    /* Frames with a head start come before earlier ones without. That is no queue, and must delay or drop none. */
    queue->last_arrival_ns = later(arrival_ns, queue->last_arrival_ns);
    int64_t wait_ns = later(0, queue->busy_until_ns - queue->last_arrival_ns), delay_ns = end->delay_ns;
    if (wait_ns > end->queue_ns)
        return -1;
    queue->busy_until_ns = queue->last_arrival_ns + wait_ns + (int64_t)(length * end->ns_per_byte);
    if (end->jitter_ns)
        delay_ns = later(0, delay_ns + (int64_t)((2 * erand48(links->random_state) - 1) * end->jitter_ns));
    /* The heap is not stable, so a lane keeps its order by never giving two frames one due time. */
    return end->last_due_ns[lane] = later(arrival_ns + wait_ns + delay_ns, end->last_due_ns[lane] + 1);
}

static void enter_link(struct links *links, int from, const uint8_t *bytes, int length, int64_t arrival_ns) {
    struct end *end = &links->ends[from];
    struct frame *frame;
    if (!end->in_use)
        return;
    mirror(end, bytes, length);
    if (end->down) {
        links->counters[DOWN_DROPS]++;
        return;
    }
    /* As on a router, the controller's probes pass the queue, so that a full link is not taken for a dead one. */
    int is_probe = (bytes[MACS_BYTES] << 8 | bytes[MACS_BYTES + 1]) == PROBE_ETHERTYPE;
    /* They escape random loss too, unless it is total: a lossy link is not a dead one either. */
    if (end->loss_share >= 1 || (end->loss_share > 0 && !is_probe && erand48(links->random_state) < end->loss_share)) {
        links->counters[LOSS_DROPS] += !is_probe;
        return;
    }
    int64_t due_ns = is_probe ? arrival_ns + end->delay_ns : join_queue(links, end, lane_of(bytes), length, arrival_ns);
    if (due_ns < 0) {
        links->counters[QUEUE_DROPS]++;
    } else if (length > MAX_FRAME_BYTES || !(frame = take_frame(links))) {
        links->counters[OWN_DROPS]++;
    } else {
        memcpy(frame->bytes + TAG_BYTES, bytes, length);
        frame->length = length;
        frame->to = end->peer;
        frame->due_ns = due_ns;
        /* A probe's way ends in the next switch, and the controller times it. */
        int goes_on = links->ends[end->peer].tap < 0 && !is_probe;
        heap_push(links, (struct held){due_ns - (goes_on ? HEAD_START_NS : 0), frame});
    }
}

static void come_from_switch(void *links, int vlan, const uint8_t *bytes, int length) {
    const struct trailer *trailer = (const void *)(bytes + length - sizeof *trailer);
    if (length > MACS_BYTES + (int)sizeof *trailer && trailer->mark == TRAILER_MARK)
        enter_link(links, vlan % ENDS, bytes, length - sizeof *trailer, trailer->due_ns);
    else
        enter_link(links, vlan % ENDS, bytes, length, monotonic_ns());
}

/* Reads each ready tap until it is empty, or has had a batch: one host's flood must not hold up the others. */
static int read_taps(struct links *links) {
    struct epoll_event events[BATCH];
    uint8_t bytes[SLOT_BYTES];
    int count = 0, ready = epoll_wait(links->poller, events, BATCH, 0);
    for (int i = 0; i < ready; i++) {
        int from = events[i].data.u32, tap = links->ends[from].tap;
        ssize_t length = 0;
        for (int turn = 0; turn < BATCH && (length = read(tap, bytes, sizeof bytes)) > MACS_BYTES; turn++, count++)
            enter_link(links, from, bytes, length, monotonic_ns());
        if (length < 0 && errno == EBADFD) /* the host deleted its interface */
            epoll_ctl(links->poller, EPOLL_CTL_DEL, tap, NULL);
    }
    return count;
}

static void note_lateness(struct links *links, int64_t late_ns) {
    int64_t bin = late_ns < FINE_BINS * FINE_BIN_NS ? late_ns / FINE_BIN_NS : FINE_BINS + late_ns / COARSE_BIN_NS;
    links->lateness[bin < LATENESS_BINS ? bin : LATENESS_BINS - 1]++;
}

static int deliver_due(struct links *links) {
    struct iovec vectors[BATCH];
    struct frame *batch[BATCH];
    int64_t now_ns = monotonic_ns();
    int count = 0, batched = 0;
    for (; count < BATCH && links->held_count && links->heap[0].release_ns <= now_ns; count++) {
        struct frame *frame = heap_pop(links).frame;
        struct end *end = &links->ends[frame->to];
        uint8_t *untagged = frame->bytes + TAG_BYTES;
        if (end->down) {
            links->counters[DOWN_DROPS]++;
            free_frame(links, frame);
            continue;
        }
        mirror(end, untagged, frame->length);
        if (end->tap >= 0) {
            note_lateness(links, now_ns - frame->due_ns);
            links->counters[OWN_DROPS] += write(end->tap, untagged, frame->length) < 0;
            free_frame(links, frame);
            continue;
        }
        memmove(frame->bytes, untagged, MACS_BYTES);
        memcpy(frame->bytes + MACS_BYTES, (uint8_t[]){0x81, 0x00, frame->to >> 8, frame->to}, TAG_BYTES);
        *(struct trailer *)(untagged + frame->length) = (struct trailer){frame->due_ns, TRAILER_MARK};
        vectors[batched] = (struct iovec){frame->bytes, TAG_BYTES + frame->length + sizeof(struct trailer)};
        batch[batched++] = frame;
    }
    if (batched) {
        int sent = trunk_write(&links->trunk, vectors, batched);
        links->counters[TO_TRUNK] += sent;
        links->counters[OWN_DROPS] += batched - sent;
    }
    while (batched)
        free_frame(links, batch[--batched]);
    return count;
}

void links_free(struct links *links) {
    trunk_close(&links->trunk);
    close(links->poller);
    free(links);
}

size_t links_shared_bytes(void) { return sizeof(struct shared_trunk); }

/* The descriptors are those of trunk_open. Returns NULL, with errno set, on failure. */
struct links *links_new(int reader, int sender, int memory, int doorbell, int knocks) {
    struct links *links = calloc(1, sizeof *links);
    if (!links)
        return NULL;
    memcpy(links->random_state, (unsigned short[]){0x330e, 0xabcd, 0x1234}, sizeof links->random_state);
    links->poller = epoll_create1(EPOLL_CLOEXEC);
    if (!trunk_open(&links->trunk, reader, sender, memory, doorbell, knocks) && links->poller >= 0)
        return links;
    int failure = errno;
    links_free(links);
    errno = failure;
    return NULL;
}

/* Frames that come from `number` go to `peer`. `tap` is -1 for an end on the trunk. Call before links_run. */
int links_add_end(struct links *links, int number, int peer, int tap, int queue_of) {
    links->ends[number] = (struct end){
        .peer = peer, .tap = tap, .in_use = 1, .mirror = -1, .queue = &links->ends[queue_of].own_queue};
    return tap < 0 ? 0 : epoll_ctl(links->poller, EPOLL_CTL_ADD, tap, &(struct epoll_event){EPOLLIN, {.u32 = number}});
}

/* For the frames that come from `number` from here on. Those on their way keep their times. */
void links_shape(struct links *links, int number, int64_t delay_ns, int64_t jitter_ns, int64_t queue_ns,
                 double ns_per_byte, double loss_share) {
    struct end *end = &links->ends[number];
    end->delay_ns = delay_ns;
    end->jitter_ns = jitter_ns;
    end->queue_ns = queue_ns;
    end->ns_per_byte = ns_per_byte;
    end->loss_share = loss_share;
}

void links_set_down(struct links *links, int number, int down) { links->ends[number].down = down; }
void links_set_mirror(struct links *links, int number, int socket) { links->ends[number].mirror = socket; }
uint64_t *links_counters(struct links *links) { return links->counters; }
uint64_t *links_lateness(struct links *links) { return links->lateness; }
int links_is_shared(struct links *links) { return links->trunk.shared->attached; }
void links_limit_tick(struct links *links, int64_t longest_ns) { links->longest_tick_ns = longest_ns; }
void links_stop(struct links *links) { links->stopping = 1; }

/* Returns how many frames it moved, or -1 if more are waiting. */
static int take_turn(struct links *links) {
    trunk_begin_turn(&links->trunk);
    int taken = read_taps(links);
    taken += trunk_read(&links->trunk, come_from_switch, links);
    int delivered = deliver_due(links);
    trunk_end_turn(&links->trunk);
    return delivered == BATCH || taken >= BATCH ? -1 : taken + delivered;
}

/* While frames are moving the loop sleeps a tick: waking for each frame costs more than carrying it. The tick may grow
 * with the processor time of a turn, so that under load every process on the frames' way gets them in batches. That
 * time includes the waking, which in a virtual machine can be most of it. */
void links_run(struct links *links) {
    int64_t woke_ns = monotonic_ns(), used_ns = read_clock_ns(CLOCK_THREAD_CPUTIME_ID), tick_ns = SHORTEST_TICK_NS;
    int turns = 0, sleeps = 0; /* since the last sleep, and since the tick was set */
    prctl(PR_SET_TIMERSLACK, 1);
    while (!links->stopping) {
        int moved = take_turn(links);
        /* A turn that took longer than a tick is followed by another: frames have waited long enough for it. */
        if (moved < 0 || (turns++ == 0 && monotonic_ns() - woke_ns > SHORTEST_TICK_NS))
            continue;
        if (++sleeps == TURNS_TO_TIME) {
            int64_t used_before_ns = used_ns;
            used_ns = read_clock_ns(CLOCK_THREAD_CPUTIME_ID);
            tick_ns = REST_PER_WORK * (used_ns - used_before_ns) / TURNS_TO_TIME;
            tick_ns = later(SHORTEST_TICK_NS, earlier(tick_ns, links->longest_tick_ns));
            sleeps = 0;
        }
        int64_t wait_ns = links->held_count ? links->heap[0].release_ns - monotonic_ns() : IDLE_NS;
        if (wait_ns < tick_ns || (tick_ns > SHORTEST_TICK_NS && moved))
            trunk_sleep(&links->trunk, tick_ns);
        else
            trunk_await(&links->trunk, links->poller, earlier(wait_ns, IDLE_NS));
        woke_ns = monotonic_ns();
        turns = 0;
    }
}
