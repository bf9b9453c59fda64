/* The emulated links' inner loop: take a frame from one end, hold it for the link's delay, give it to the other end.
 *
 * An end is either a VLAN on the trunk to Open vSwitch, or a host's tap device. Python sets the ends up and reads
 * the counters through ctypes (see loop.py); links_run has a thread to itself.
 *
 * A trip through Open vSwitch takes about 0.1 ms, which the network being emulated does not have. So a frame goes
 * down the trunk a little early, with the time at which it is due in a trailer, and its next link counts from that
 * time. Hosts and NFs never get a frame before it is due, and the time that they take is not made up for. But if an
 * NF got a frame late, that was the emulator's doing: when the frame comes back, its next links count from that much
 * earlier.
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
/* A longer tick saves processor time. Under load it adds half as much delay at each host and each NF. */
enum { SHORTEST_TICK_NS = 80000, REST_PER_WORK = 3, TURNS_TO_TIME = 16 };
/* The load is light while frames come from taps or go to hosts no more than once a gap, apart from a burst. */
enum { LIGHT_GAP_NS = 100000, LIGHT_BURST_NS = 32 * LIGHT_GAP_NS };
enum { WAKING_NS = 40000 }; /* about how late a timer wakes the loop */
enum { LANES = 32, VISIT_BITS = 14, LONGEST_OWED_NS = 1000000000 };
enum { FINE_BINS = 5000, FINE_BIN_NS = 10000, COARSE_BIN_NS = 10000000, LATENESS_BINS = 2 * FINE_BINS };
enum { IDLE_NS = 50000000 }; /* how soon an idle loop notices links_stop */
/* In the order of Counters in loop.py. */
enum { TO_TRUNK, QUEUE_DROPS, DOWN_DROPS, LOSS_DROPS, OWN_DROPS, COUNTERS };

/* When a frame is due, and how much of its lateness at earlier NFs the links have yet to make up for. */
struct __attribute__((packed)) timing {
    int64_t due_ns;
    int32_t owed_ns;
};

/* Frames that a switch itself sends, such as the controller's probes, have none. It fills the trunk's MTU. */
struct __attribute__((packed)) trailer {
    struct timing timing;
    uint32_t mark;
};
enum { TRAILER_MARK = 0x4c1d0e5a };

struct queue {
    int64_t busy_until_ns, last_arrival_ns;
};

/* Python changes the atomic fields while the loop runs. */
struct end {
    int peer, tap, in_use;
    int has_nfs; /* a frame that went into its tap has come back */
    _Atomic int down, mirror;
    _Atomic int64_t delay_ns, jitter_ns, queue_ns;
    _Atomic double ns_per_byte, loss_share;
    int64_t last_due_ns[LANES];
    struct queue own_queue, *queue; /* the two ends of a link with shared capacity have one queue */
};

/* The bytes start TAG_BYTES in, so that a VLAN tag fits without moving the payload. */
struct frame {
    struct frame *next_free;
    struct timing timing;
    int length, to;
    uint8_t bytes[TAG_BYTES + MAX_FRAME_BYTES + sizeof(struct trailer)];
};

struct held {
    int64_t release_ns;
    struct frame *frame;
};

/* A frame that went into a tap. */
struct visit {
    uint64_t fingerprint;
    int32_t late_ns;
};

struct links {
    struct trunk trunk;
    int poller, held_count, frames_used;
    _Atomic int stopping;
    _Atomic int64_t longest_tick_ns;
    int64_t loaded_until_ns;
    unsigned short random_state[3];
    struct frame *free_frames;
    uint64_t counters[COUNTERS], lateness[LATENESS_BINS];
    struct end ends[ENDS];
    struct visit visits[1 << VISIT_BITS];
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

static uint64_t scramble(uint64_t word) {
    return (word ^ word >> 32) * 0x9e3779b97f4a7c15u;
}

/* A flow's frames share their destination MAC, and so their lane. */
static int lane_of(const uint8_t *bytes) {
    uint64_t mac = 0;
    memcpy(&mac, bytes, MACS_BYTES / 2);
    return (scramble(mac) >> 56) % LANES;
}

/* Of what tells frames apart and even a NAT leaves alone: the MACs, which name the flow and the instance, IP's
 * length and identifier, and what follows the checksums of UDP and of TCP. */
static uint64_t fingerprint_of(int end, const uint8_t *bytes, int length) {
    static const int words_at[] = {0, 6, 14, 42, 52, 60};
    uint64_t word, fingerprint = scramble(end);
    for (size_t i = 0; i < sizeof words_at / sizeof *words_at && words_at[i] + (int)sizeof word <= length; i++) {
        memcpy(&word, bytes + words_at[i], sizeof word);
        fingerprint = scramble(fingerprint ^ word);
    }
    return fingerprint;
}

static struct visit *visit_of(struct links *links, uint64_t fingerprint) {
    return &links->visits[fingerprint >> (64 - VISIT_BITS)];
}

/* Frames that look alike all get the least lateness of any, so that none gains on the time that its NF took. */
static void begin_visit(struct links *links, uint64_t fingerprint, int64_t late_ns) {
    struct visit *visit = visit_of(links, fingerprint);
    int64_t most_ns = visit->fingerprint == fingerprint ? visit->late_ns : LONGEST_OWED_NS;
    *visit = (struct visit){fingerprint, earlier(late_ns, most_ns)};
}

/* How late this frame went into the tap that it comes from. 0 for a new frame, and for one that is forgotten. */
static int32_t end_visit(struct links *links, int from, const uint8_t *bytes, int length) {
    uint64_t fingerprint = fingerprint_of(from, bytes, length);
    struct visit *visit = visit_of(links, fingerprint);
    if (visit->fingerprint != fingerprint)
        return 0;
    links->ends[from].has_nfs = 1;
    return visit->late_ns;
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

static void enter_link(struct links *links, int from, const uint8_t *bytes, int length, struct timing arrival) {
    struct end *end = &links->ends[from];
    int64_t arrival_ns = arrival.due_ns;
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
        frame->timing = (struct timing){due_ns, later(0, arrival.owed_ns - (due_ns - arrival_ns))};
        /* A probe's way ends in the next switch, and the controller times it. */
        int goes_on = links->ends[end->peer].tap < 0 && !is_probe;
        heap_push(links, (struct held){due_ns - (goes_on ? HEAD_START_NS : 0), frame});
    }
}

static void come_from_switch(void *links, int vlan, const uint8_t *bytes, int length) {
    const struct trailer *trailer = (const void *)(bytes + length - sizeof *trailer);
    if (length > MACS_BYTES + (int)sizeof *trailer && trailer->mark == TRAILER_MARK)
        enter_link(links, vlan % ENDS, bytes, length - sizeof *trailer, trailer->timing);
    else
        enter_link(links, vlan % ENDS, bytes, length, (struct timing){monotonic_ns(), 0});
}

static void add_load(struct links *links, int64_t now_ns) {
    links->loaded_until_ns = earlier(later(links->loaded_until_ns, now_ns) + LIGHT_GAP_NS, now_ns + 2 * LIGHT_BURST_NS);
}

static void come_from_tap(struct links *links, int from, const uint8_t *bytes, int length) {
    int64_t now_ns = monotonic_ns();
    int32_t owed_ns = end_visit(links, from, bytes, length);
    add_load(links, now_ns);
    enter_link(links, from, bytes, length, (struct timing){now_ns - owed_ns, owed_ns});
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
            come_from_tap(links, from, bytes, length);
        if (length < 0 && errno == EBADFD) /* the host deleted its interface */
            epoll_ctl(links->poller, EPOLL_CTL_DEL, tap, NULL);
    }
    return count;
}

static void note_lateness(struct links *links, int64_t late_ns) {
    int64_t bin = late_ns < FINE_BINS * FINE_BIN_NS ? late_ns / FINE_BIN_NS : FINE_BINS + late_ns / COARSE_BIN_NS;
    links->lateness[bin < LATENESS_BINS ? bin : LATENESS_BINS - 1]++;
}

/* Lateness is noted once at the NF where it arose, and at a host in full. */
static void give_to_tap(struct links *links, struct frame *frame) {
    struct end *end = &links->ends[frame->to];
    uint8_t *untagged = frame->bytes + TAG_BYTES;
    int64_t now_ns = monotonic_ns(), late_ns = now_ns - frame->timing.due_ns;
    if (!end->has_nfs)
        add_load(links, now_ns);
    note_lateness(links, later(0, late_ns - (end->has_nfs ? frame->timing.owed_ns : 0)));
    begin_visit(links, fingerprint_of(frame->to, untagged, frame->length), late_ns);
    links->counters[OWN_DROPS] += write(end->tap, untagged, frame->length) < 0;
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
            give_to_tap(links, frame);
            free_frame(links, frame);
            continue;
        }
        memmove(frame->bytes, untagged, MACS_BYTES);
        memcpy(frame->bytes + MACS_BYTES, (uint8_t[]){0x81, 0x00, frame->to >> 8, frame->to}, TAG_BYTES);
        *(struct trailer *)(untagged + frame->length) = (struct trailer){frame->timing, TRAILER_MARK};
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

/* When the first frame is due at a host, of those at this place in the heap and below it. At most `latest_ns`. */
static int64_t next_at_host_ns(struct links *links, int at, int64_t latest_ns) {
    if (at >= links->held_count || links->heap[at].release_ns >= latest_ns)
        return latest_ns;
    struct end *end = &links->ends[links->heap[at].frame->to];
    if (end->tap >= 0 && !end->has_nfs)
        return links->heap[at].release_ns;
    return next_at_host_ns(links, 2 * at + 2, next_at_host_ns(links, 2 * at + 1, latest_ns));
}

/* No link can make up for the time that a frame lies in a tap, or for its lateness at a host. So under a light load
 * those two cut a tick short, and the loop wakes early for a host and spins. */
static void rest(struct links *links, int64_t tick_ns, int moved) {
    int64_t now_ns = monotonic_ns();
    int64_t wait_ns = links->held_count ? earlier(links->heap[0].release_ns - now_ns, IDLE_NS) : IDLE_NS;
    int is_light = links->loaded_until_ns < now_ns + LIGHT_BURST_NS;
    int ticks = wait_ns < tick_ns || (tick_ns > SHORTEST_TICK_NS && moved);
    if (ticks)
        wait_ns = tick_ns;
    if (is_light) {
        int64_t at_host_ns = next_at_host_ns(links, 0, now_ns + wait_ns + 2 * WAKING_NS);
        if (at_host_ns <= now_ns + WAKING_NS) {
            while (monotonic_ns() < at_host_ns)
                ;
            return;
        }
        wait_ns = earlier(wait_ns, at_host_ns - WAKING_NS - now_ns);
    }
    if (ticks)
        trunk_sleep(&links->trunk, is_light ? links->poller : -1, wait_ns);
    else
        trunk_await(&links->trunk, links->poller, wait_ns);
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
        rest(links, tick_ns, moved);
        woke_ns = monotonic_ns();
        turns = 0;
    }
}
