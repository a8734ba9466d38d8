/* Appends entries to a ring of the spool. It needs no Python. docs/spool.md has the format, and
 * ring_py.py is the specification. The caller lets one thread in at a time. */
#ifndef AUDITD_RING_H
#define AUDITD_RING_H

#include <errno.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { RING_HEADER = 16384, RING_HEAD = 1024, RING_REGIONS = 1088, RING_TAIL = 1280 };
enum { RING_MAX_REGIONS = 8, RING_ENTRY = 24, RING_OUTCOME = 32, RING_MAX_ID = 1024 };
enum { MESSAGE = 1, RETRACTION, UNCONFIRMED, DISCARD, SENDING, WAITING, CONFIRM, CANCEL, DOUBT };
enum { HAS_ID = 1, HAS_WINDOW = 2 };

typedef struct {
    uint32_t size, check;
    uint64_t time;
    uint8_t kind, flags;
    uint16_t id_size;
    uint32_t frames;
} ring_entry;

typedef struct {
    uint8_t *header, *region;
    uint64_t capacity, at;      /* of the present region, and the place of `head` in it */
    uint64_t head, tail;        /* positions. `tail` is the last that was read, or the region's start */
    uint64_t reserved;          /* bytes, for the outcomes of open sends */
    uint64_t file_size, regions;
    volatile sig_atomic_t broken; /* the file was cut short, so the mappings are now private */
    /* The entry that is being written. */
    uint64_t cursor;
} ring;

static inline uint64_t ring_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
}

static inline uint64_t ring_padded(uint64_t size) { return (size + 7) & ~UINT64_C(7); }

static inline uint32_t ring_sum(const uint8_t *data, size_t size) {
    uint32_t sum = 0, word;
    for (size_t at = 0; at < size; at += 4) {
        memcpy(&word, data + at, 4);
        sum += word;
    }
    return sum;
}

/* A store into a file that has been truncated raises SIGBUS. While a ring is in use, the handler
 * puts blank memory in its place, and the store goes on. Other faults go where they went before. */

static ring *volatile ring_in_use;
static struct sigaction ring_earlier_action;

static void ring_on_fault(int number, siginfo_t *info, void *context) {
    ring *r = ring_in_use;
    uintptr_t at = (uintptr_t)info->si_addr;
    /* A handler that was installed later, such as Python's faulthandler, raises it again. */
    int ours = r && (info->si_code <= 0 ? info->si_pid == getpid()
                                        : at - (uintptr_t)r->header < RING_HEADER ||
                                              at - (uintptr_t)r->region < r->capacity);
    if (ours && !r->broken) {
        int saved = errno, flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE;
        r->broken = 1;
        mmap(r->header, RING_HEADER, PROT_READ | PROT_WRITE, flags, -1, 0);
        if (r->region) mmap(r->region, r->capacity, PROT_READ | PROT_WRITE, flags, -1, 0);
        errno = saved;
    } else if (ring_earlier_action.sa_handler == SIG_DFL ||
               ring_earlier_action.sa_handler == SIG_IGN) {
        if (info->si_code <= 0 && ring_earlier_action.sa_handler == SIG_IGN) return;
        signal(number, SIG_DFL);
        raise(number);
    } else if (ring_earlier_action.sa_flags & SA_SIGINFO) {
        ring_earlier_action.sa_sigaction(number, info, context);
    } else {
        ring_earlier_action.sa_handler(number);
    }
}

/* Call it again from time to time: a handler that is removed takes this one with it. */
static inline void ring_catch_faults(void) {
    static int installed;
    struct sigaction now, ours = {.sa_sigaction = ring_on_fault, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    if (sigaction(SIGBUS, NULL, &now) < 0 || (installed && now.sa_handler != SIG_DFL)) return;
    installed = 1;
    sigaction(SIGBUS, &ours, &ring_earlier_action);
}

static inline void ring_enter(ring *r) {
    ring_in_use = r;
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
}

static inline void ring_leave(void) {
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    ring_in_use = NULL;
}

/* The header's words. Call these between ring_enter and ring_leave. */

static inline uint64_t ring_load(const ring *r, size_t offset) {
    return __atomic_load_n((uint64_t *)(r->header + offset), __ATOMIC_ACQUIRE);
}

static inline void ring_store(ring *r, size_t offset, uint64_t value) {
    __atomic_store_n((uint64_t *)(r->header + offset), value, __ATOMIC_RELEASE);
}

/* A mapping holds the file's lock, so a child must not inherit it. */
static inline uint8_t *ring_map(int fd, uint64_t offset, uint64_t size) {
    void *map = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, offset);
    if (map == MAP_FAILED) return NULL;
    madvise(map, size, MADV_DONTFORK);
    return map;
}

static inline int ring_attach(ring *r, int fd) {
    ring_catch_faults();
    *r = (ring){.head = RING_HEADER, .tail = RING_HEADER, .file_size = RING_HEADER};
    return (r->header = ring_map(fd, 0, RING_HEADER)) ? 0 : -1;
}

static inline void ring_detach(ring *r) {
    if (r->region) munmap(r->region, r->capacity);
    if (r->header) munmap(r->header, RING_HEADER);
    *r = (ring){0};
}

/* Go on in the bytes that the caller has just reserved at the end of the file. */
static inline int ring_add_region(ring *r, int fd, uint64_t capacity) {
    uint8_t *region = ring_map(fd, r->file_size, capacity);
    if (!region) return -1;
    if (r->region) munmap(r->region, r->capacity);
    r->region = region, r->capacity = capacity, r->at = 0, r->tail = r->head;
    r->file_size += capacity;
    ring_enter(r);
    ring_store(r, RING_REGIONS + 16 * r->regions, r->head);
    ring_store(r, RING_REGIONS + 16 * r->regions++ + 8, capacity);
    ring_store(r, RING_HEAD, r->head);
    ring_leave();
    return 0;
}

static inline void ring_put(ring *r, const void *data, size_t size) {
    uint64_t room = r->capacity - r->cursor;
    if (__builtin_expect(size < room, 1)) {
        memcpy(r->region + r->cursor, data, size);
        r->cursor += size;
    } else {
        memcpy(r->region + r->cursor, data, room);
        memcpy(r->region, (const uint8_t *)data + room, r->cursor = size - room);
    }
}

/* Start an entry of `size` bytes, which `ring_put` then fills. 0 if there is no room. */
static inline int ring_begin(ring *r, uint64_t size, ring_entry entry) {
    int opens = entry.kind == SENDING || entry.kind == WAITING;
    uint64_t needed = ring_padded(size) + (opens ? RING_OUTCOME : 0);
    if (!r->region || r->broken || size > UINT32_MAX) return 0;
    if (entry.kind >= CONFIRM && r->reserved) r->reserved -= RING_OUTCOME;
    ring_enter(r);
    if (r->head - r->tail + r->reserved + needed > r->capacity) {
        uint64_t tail = ring_load(r, RING_TAIL);
        if (tail == ~ring_load(r, RING_TAIL + 8) && tail > r->tail && tail <= r->head) r->tail = tail;
        if (r->head - r->tail + r->reserved + needed > r->capacity) return ring_leave(), 0;
    }
    r->reserved += opens ? RING_OUTCOME : 0;
    uint64_t last = r->at + ring_padded(size) - 8;
    memset(r->region + (last < r->capacity ? last : last - r->capacity), 0, 8); /* the padding */
    entry.size = (uint32_t)size, entry.check = 0;
    r->cursor = r->at;
    ring_put(r, &entry, sizeof entry);
    return 1;
}

/* Publish the entry. Returns its position, or 0 if the ring broke meanwhile. */
static inline uint64_t ring_publish(ring *r, uint64_t size) {
    uint64_t position = r->head, padded = ring_padded(size), room = r->capacity - r->at;
    uint32_t check = (uint32_t)position + ring_sum(r->region + r->at, padded < room ? padded : room);
    if (padded > room) check += ring_sum(r->region, padded - room);
    memcpy(r->region + r->at + 4, &check, 4);
    r->at = padded < room ? r->at + padded : padded - room;
    ring_store(r, RING_HEAD, r->head += padded);
    ring_leave();
    return r->broken ? 0 : position;
}

/* The usual entries take a short way: they are built in registers, and not read back. */

typedef uint32_t ring_words __attribute__((vector_size(16), aligned(1), may_alias));

static inline uint32_t ring_halves(uint64_t value) { return (uint32_t)value + (uint32_t)(value >> 32); }

static inline void ring_put_header(uint8_t *to, uint64_t position, uint32_t size, uint32_t sum,
                                   uint64_t time, uint64_t rest) {
    uint32_t check = (uint32_t)position + size + ring_halves(time) + ring_halves(rest) + sum;
    uint64_t first = size | (uint64_t)check << 32;
    memcpy(to, &first, 8), memcpy(to + 8, &time, 8), memcpy(to + 16, &rest, 8);
}

/* Returns the sum of its words. It may write zeros up to 8 bytes past its end. */
static inline uint32_t ring_copy(uint8_t *to, const uint8_t *from, size_t size) {
    ring_words sums = {0};
    uint32_t sum = 0, word;
    size_t at = 0;
    for (; at + 16 <= size; at += 16) sums += *(ring_words *)(to + at) = *(const ring_words *)(from + at);
    for (; at + 4 <= size; at += 4) memcpy(&word, from + at, 4), memcpy(to + at, &word, 4), sum += word;
    uint64_t rest = 0;
    for (size_t i = 0; at + i < size; i++) rest |= (uint64_t)from[at + i] << 8 * i;
    memcpy(to + at, &rest, 8);
    return sum + (uint32_t)rest + sums[0] + sums[1] + sums[2] + sums[3];
}

static inline uint64_t ring_advance(ring *r, uint64_t padded) {
    uint64_t position = r->head;
    r->at += padded;
    ring_store(r, RING_HEAD, r->head += padded);
    ring_leave();
    return r->broken ? 0 : position;
}

/* A message of one frame. With an id, whose size is a multiple of 4, it has a window too. Returns its
 * position, or 0 if it must take the long way. */
static inline uint64_t ring_append(ring *r, int kind, uint64_t time, const void *id, size_t id_size,
                                   uint64_t window, const void *data, size_t size) {
    uint64_t before = RING_ENTRY + (id_size ? 8 + id_size : 0), padded = ring_padded(before + 4 + size);
    uint64_t reserves = kind >= SENDING ? RING_OUTCOME : 0;
    if (size > 1024 || r->at + padded + 8 > r->capacity || r->broken ||
        r->head - r->tail + r->reserved + reserves + padded + 8 > r->capacity)
        return 0;
    uint8_t *to = r->region + r->at;
    uint32_t frame_size = (uint32_t)size, sum = frame_size;
    /* Or else the next atomic instruction, ours or libzmq's, would wait for these lines. */
    for (uint64_t ahead = 0; ahead < padded + RING_OUTCOME; ahead += 64) __builtin_prefetch(to + 1024 + ahead, 1);
    ring_enter(r);
    if (id_size) {
        memcpy(to + RING_ENTRY, &window, 8);
        sum += ring_halves(window) + ring_copy(to + RING_ENTRY + 8, id, id_size);
    }
    memcpy(to + before, &frame_size, 4);
    sum += ring_copy(to + before + 4, data, size);
    uint64_t rest = kind | (id_size ? (HAS_ID | HAS_WINDOW) << 8 | id_size << 16 : 0) | UINT64_C(1) << 32;
    ring_put_header(to, r->head, (uint32_t)(before + 4 + size), sum, time, rest);
    r->reserved += reserves;
    return ring_advance(r, padded);
}

/* Say what became of the send at a position. Its room was reserved. */
static inline uint64_t ring_end_send(ring *r, int kind, uint64_t time, uint64_t position) {
    if (r->reserved && r->at + RING_OUTCOME < r->capacity && !r->broken &&
        r->head - r->tail + r->reserved <= r->capacity) {
        ring_enter(r);
        r->reserved -= RING_OUTCOME;
        memcpy(r->region + r->at + RING_ENTRY, &position, 8);
        ring_put_header(r->region + r->at, r->head, RING_OUTCOME, ring_halves(position), time,
                        kind | HAS_WINDOW << 8);
        return ring_advance(r, RING_OUTCOME);
    }
    if (!ring_begin(r, RING_OUTCOME, (ring_entry){.time = time, .kind = kind, .flags = HAS_WINDOW})) return 0;
    ring_put(r, &position, 8);
    return ring_publish(r, RING_OUTCOME);
}

#endif
