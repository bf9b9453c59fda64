/* The link loop's side of the trunk. in_switch.c is the other side. */
#define _GNU_SOURCE
#include "trunk.h"

#include <linux/if_packet.h>
#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/socket.h>
#include <time.h>

enum { SLOTS = 8192, MOST_READ = 4 * BATCH };
enum { MISSED_KNOCK_NS = 200000 }; /* how long a frame may lie unnoticed */

int trunk_open(struct trunk *trunk, int reader, int sender, int memory, int doorbell, int knocks) {
    struct tpacket_req ring = {32 * SLOT_BYTES, SLOTS / 32, SLOT_BYTES, SLOTS};
    *trunk = (struct trunk){.reader = reader, .sender = sender, .doorbell = doorbell, .knocks = knocks};
    trunk->slots = MAP_FAILED;
    trunk->shared = mmap(NULL, sizeof *trunk->shared, PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    if (trunk->shared != MAP_FAILED &&
        !setsockopt(reader, SOL_PACKET, PACKET_VERSION, &(int){TPACKET_V2}, sizeof(int)) &&
        !setsockopt(reader, SOL_PACKET, PACKET_RX_RING, &ring, sizeof ring))
        trunk->slots = mmap(NULL, (size_t)SLOTS * SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, reader, 0);
    return trunk->slots == MAP_FAILED ? -1 : 0;
}

void trunk_close(struct trunk *trunk) {
    if (trunk->slots != MAP_FAILED)
        munmap(trunk->slots, (size_t)SLOTS * SLOT_BYTES);
    if (trunk->shared != MAP_FAILED)
        munmap(trunk->shared, sizeof *trunk->shared);
}

void trunk_begin_turn(struct trunk *trunk) {
    trunk->shared->in_use = 1;
    trunk->is_shared = trunk->shared->attached;
}

void trunk_end_turn(struct trunk *trunk) {
    trunk->shared->in_use = 0;
}

/* How many entries can move from one ring to the other. */
static int movable(struct ring *from, struct ring *to, uint32_t most) {
    uint32_t waiting = ring_count(from), room = RING_ENTRIES - ring_count(to);
    return MIN(most, MIN(waiting, room));
}

static int read_memory(struct shared_trunk *shared, frame_receiver *receive, void *context) {
    struct ring *from_switch = &shared->from_switch, *done = &shared->done;
    int count = movable(from_switch, done, MOST_READ);
    uint32_t first = from_switch->consumed, first_done = done->produced;
    for (int i = 0; i < count; i++) {
        struct xdp_desc frame = from_switch->frames[(first + i) % RING_ENTRIES];
        if (frame.len > MACS_BYTES + TAG_BYTES && frame.addr + frame.len <= BUFFER_BYTES) {
            uint8_t *tagged = shared->buffer + frame.addr;
            int vlan = tagged[MACS_BYTES + 2] << 8 | tagged[MACS_BYTES + 3];
            memmove(tagged + TAG_BYTES, tagged, MACS_BYTES);
            receive(context, vlan, tagged + TAG_BYTES, frame.len - TAG_BYTES);
        }
        done->offsets[(first_done + i) % RING_ENTRIES] = frame.addr;
    }
    if (count) {
        from_switch->consumed = first + count;
        done->produced = first_done + count;
    }
    return count;
}

static int read_socket(struct trunk *trunk, frame_receiver *receive, void *context) {
    int count = 0;
    for (; count < MOST_READ; count++) {
        struct tpacket2_hdr *slot = (void *)(trunk->slots + (size_t)trunk->next_slot * SLOT_BYTES);
        if (!(__atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER))
            break;
        receive(context, slot->tp_vlan_tci, (uint8_t *)slot + slot->tp_mac, slot->tp_snaplen);
        __atomic_store_n(&slot->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
        trunk->next_slot = (trunk->next_slot + 1) % SLOTS;
    }
    return count;
}

/* Probes always come by the packet socket, and so does every frame if the trunk is not shared. */
int trunk_read(struct trunk *trunk, frame_receiver *receive, void *context) {
    int count = read_socket(trunk, receive, context);
    return count + (trunk->is_shared ? read_memory(trunk->shared, receive, context) : 0);
}

static int write_memory(struct shared_trunk *shared, const struct iovec *frames, int count) {
    struct ring *empty = &shared->empty, *to_switch = &shared->to_switch;
    count = movable(empty, to_switch, count);
    uint32_t first_empty = empty->consumed, first = to_switch->produced;
    for (int i = 0; i < count; i++) {
        uint64_t offset = empty->offsets[(first_empty + i) % RING_ENTRIES] + shared->headroom_bytes;
        memcpy(shared->buffer + offset, frames[i].iov_base, frames[i].iov_len);
        to_switch->frames[(first + i) % RING_ENTRIES] = (struct xdp_desc){.addr = offset, .len = frames[i].iov_len};
    }
    empty->consumed = first_empty + count;
    to_switch->produced = first + count;
    return count;
}

static int write_socket(int sender, struct iovec *frames, int count) {
    struct mmsghdr messages[BATCH];
    int refused = 0;
    for (int i = 0; i < count; i++)
        messages[i].msg_hdr = (struct msghdr){.msg_iov = &frames[i], .msg_iovlen = 1};
    for (int done = 0; done < count;) {
        int sent = sendmmsg(sender, messages + done, count - done, MSG_DONTWAIT);
        refused += sent <= 0;
        done += sent > 0 ? sent : 1;
    }
    return count - refused;
}

int trunk_write(struct trunk *trunk, struct iovec *frames, int count) {
    int sent = trunk->is_shared ? write_memory(trunk->shared, frames, count)
                                : write_socket(trunk->sender, frames, count);
    eventfd_write(trunk->doorbell, 1);
    return sent;
}

static struct timespec as_timespec(int64_t ns) {
    return (struct timespec){ns / 1000000000, ns % 1000000000};
}

void trunk_sleep(struct trunk *trunk, int other, int64_t duration_ns) {
    struct timespec duration = as_timespec(duration_ns);
    trunk->shared->from_switch.flags = 0;
    ppoll(&(struct pollfd){other, POLLIN, 0}, 1, &duration, NULL);
}

void trunk_await(struct trunk *trunk, int other, int64_t longest_ns) {
    struct pollfd sources[] = {{trunk->knocks, POLLIN, 0}, {trunk->reader, POLLIN, 0}, {other, POLLIN, 0}};
    struct ring *from_switch = &trunk->shared->from_switch;
    /* A switch that is sending at this very moment may miss the request to knock. */
    if (!from_switch->flags) {
        from_switch->flags = XDP_RING_NEED_WAKEUP;
        longest_ns = ring_count(from_switch) ? 0 : MIN(longest_ns, MISSED_KNOCK_NS);
    }
    struct timespec longest = as_timespec(longest_ns);
    if (ppoll(sources, 3, &longest, NULL) > 0 && sources[0].revents)
        while (recv(trunk->knocks, NULL, 0, MSG_DONTWAIT) >= 0)
            ;
}
