/* A ring for each place: making it, growing it, and coping without. It does for a C program what
 * auditd/probe/spool/writer.py does for a probe. */
#include "preload.h"

#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "../ring/ring.h"

_Static_assert(ENTER_MESSAGE == (int)MESSAGE && ENTER_UNCONFIRMED == (int)UNCONFIRMED &&
                   ENTER_SENDING == (int)SENDING && ENTER_WAITING == (int)WAITING &&
                   SEND_MADE == (int)CONFIRM && SEND_FAILED == (int)CANCEL,
               "these are the ring's kinds of entry");

enum { SKIPPED = 1032, SKIPPED_FROM = 1040, SKIPPED_UNTIL = 1048, LEAVING = 1072, HIDDEN = 1080 };
enum { NOTICED = 1296, FIRST_REGION = 32 << 10, GROWTH = 4, ALIGNMENT = 16 << 10 };
#define SECOND UINT64_C(1000000000)
#define KEPT_FREE (UINT64_C(1) << 30)

typedef struct {
    int open, fd;
    struct stat file;
} held_file;

typedef struct {
    ring ring;
    held_file file, marker; /* an empty ring says that the place is blind while the folder is full */
    uint64_t serial, born, due, retry;
    uint64_t skipped, skipped_from, hidden;
    /* All from before `safe` has left the ring. The reader is to pass `mark` next. */
    uint64_t safe, mark, mark_time;
} writer;

static writer writers[MAX_RULES];
static uint64_t latest; /* of the exact times, so that coarse ones keep their order */
static uint32_t interrupted; /* places whose message came in a signal handler, while the lock was held */
static int leaving;

uint64_t coarse_time(void) { return ring_now(); }

uint64_t exact_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND + now.tv_nsec;
}

static uint64_t load(writer *w, size_t offset) {
    if (!w->ring.header) return 0;
    ring_enter(&w->ring);
    uint64_t value = ring_load(&w->ring, offset);
    return ring_leave(), value;
}

static void store(writer *w, size_t offset, uint64_t value) {
    if (!w->ring.header) return;
    ring_enter(&w->ring);
    ring_store(&w->ring, offset, value);
    ring_leave();
}

/* Files */

/* The program may have closed it, and have the number for a file of its own. */
static int still_held(const held_file *held, struct stat *now) {
    return held->open && fstat(held->fd, now) == 0 && now->st_ino == held->file.st_ino &&
           now->st_dev == held->file.st_dev;
}

static void release(held_file *held) {
    struct stat now;
    if (still_held(held, &now)) close(held->fd);
    held->open = 0;
}

static int create(held_file *held, const char *path) {
    struct stat folder;
    struct rlimit files;
    int fd = stat(settings.folder, &folder) < 0
                 ? -1
                 : open(path, O_RDWR | O_CREAT | O_EXCL | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (fd < 0) return -1;
    /* Out of the way of the numbers that the program would have got. */
    getrlimit(RLIMIT_NOFILE, &files);
    int high = fcntl(fd, F_DUPFD_CLOEXEC, (int)(files.rlim_cur < 1024 ? files.rlim_cur : 1024) * 7 / 8);
    if (high >= 0) close(fd), fd = high;
    if (flock(fd, LOCK_EX | LOCK_NB) < 0 || fstat(fd, &held->file) < 0) {
        KEEPING_ERRNO(close(fd); unlink(path));
        return -1;
    }
    if (geteuid() == 0) {
        if (fchown(fd, folder.st_uid, folder.st_gid) < 0) errno = 0;
    } else if (folder.st_uid != geteuid() && folder.st_mode & S_IWGRP &&
               (folder.st_mode & S_ISGID || fchown(fd, (uid_t)-1, folder.st_gid) == 0)) {
        fchmod(fd, 0660);
    }
    held->fd = fd, held->open = 1;
    return 0;
}

/* Past the limit on a file's size, the kernel would send the program a fatal signal. */
static int reserve(int fd, uint64_t offset, uint64_t size) {
    struct rlimit most;
    getrlimit(RLIMIT_FSIZE, &most);
    int error = offset + size > most.rlim_cur ? EFBIG : posix_fallocate(fd, offset, size);
    if (error && ftruncate(fd, offset) < 0) errno = 0;
    return (errno = error) ? -1 : 0;
}

/* Bytes that can be taken, if the lesser of a share of the file system and `most` is to stay free. */
static uint64_t spare(int fd, int eighths, uint64_t most) {
    struct statvfs system;
    if (fstatvfs(fd, &system) < 0 || !system.f_blocks) return most;
    uint64_t free = system.f_bavail * system.f_frsize, kept = system.f_blocks * system.f_frsize / 8 * eighths;
    if (kept > most) kept = most;
    return free > kept ? free - kept : 0;
}

static void new_stem(char *path, const place *p, uint64_t born) {
    struct timespec now;
    uint64_t random[2] = {exact_time(), process_number};
    if (getrandom(random, sizeof random, GRND_NONBLOCK) < 0) errno = 0;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t date = (now.tv_sec * SECOND + now.tv_nsec - (exact_time() - born)) / 1000000;
    snprintf(path, PATH_MAX - 8, "%s/%s%012llx%016llx%04x", settings.folder, p->stem,
             (unsigned long long)date, (unsigned long long)random[0], (unsigned)random[1] & 0xffff);
}

static void read_boot(uint8_t *boot) {
    char text[40] = "";
    int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC), digits = 0;
    if (fd < 0) return;
    if (read(fd, text, sizeof text - 1) == 37)
        for (char *c = text; *c && digits < 32; c++)
            if (*c != '-') boot[digits / 2] |= (*c <= '9' ? *c - '0' : *c - 'a' + 10) << (digits % 2 ? 0 : 4), digits++;
    close(fd);
}

static void fill_header(writer *w, const place *p) {
    char header[832] = "BUSAUDIT\1", host[65] = "";
    memcpy(header + 16, &w->born, 8);
    read_boot((uint8_t *)header + 24);
    strncpy(header + 64, p->flow, 256);
    strncpy(header + 320, p->point, 256);
    gethostname(host, sizeof host - 1);
    snprintf(header + 576, 256, "%s:%d", host, (int)getpid());
    ring_enter(&w->ring);
    memcpy(w->ring.header, header, sizeof header);
    ring_leave();
}

static void publish_skips(writer *w, uint64_t now) {
    store(w, SKIPPED_FROM, w->skipped_from);
    store(w, SKIPPED_UNTIL, now);
    store(w, SKIPPED, w->skipped);
}

static void make(writer *w, const place *p, uint64_t now) {
    /* The lock guards these. They are not on the stack, as the program may have a small one. */
    static char made[PATH_MAX], path[PATH_MAX];
    if (!w->born) w->born = w->safe = now;
    new_stem(path, p, w->born);
    strcat(strcpy(made, path), ".new");
    strcat(path, ".ring");
    if (create(&w->file, made) == 0 &&
        (errno = ENOSPC, spare(w->file.fd, 1, KEPT_FREE / 8) > RING_HEADER + FIRST_REGION) &&
        reserve(w->file.fd, 0, RING_HEADER + FIRST_REGION) == 0 &&
        ring_attach(&w->ring, w->file.fd) == 0 &&
        ring_add_region(&w->ring, w->file.fd, FIRST_REGION) == 0) {
        fill_header(w, p);
        store(w, LEAVING, leaving), store(w, HIDDEN, w->hidden);
        if (w->skipped) publish_skips(w, now);
        if (rename(made, path) == 0) {
            release(&w->marker);
            w->serial++, w->mark = RING_HEADER, w->mark_time = now;
            return;
        }
    }
    int error = errno;
    complain("its messages are not audited, as it cannot write to", error);
    ring_detach(&w->ring);
    if (w->file.open) unlink(made);
    release(&w->file);
    if ((error == ENOSPC || error == EDQUOT || error == EFBIG) && !w->marker.open) create(&w->marker, path);
    w->retry = now + SECOND / 10;
}

/* The next ring starts by owning up to what this one may have taken with it. */
static void give_up(writer *w, uint64_t now) {
    int unread = w->ring.head > RING_HEADER && load(w, RING_TAIL) != w->ring.head;
    int unnoticed = w->skipped != load(w, NOTICED);
    if (!(unnoticed && w->skipped && w->skipped_from < w->safe)) w->skipped_from = w->safe;
    w->skipped = unread || unnoticed;
    w->born = w->skipped ? w->skipped_from : now;
    ring_detach(&w->ring);
    release(&w->file);
}

static void look_after(writer *w, const place *p, uint64_t now) {
    struct stat file;
    if (w->ring.header) {
        ring_catch_faults();
        if (!still_held(&w->file, &file) || !file.st_nlink || (uint64_t)file.st_size < w->ring.file_size ||
            load(w, 8) != 1 || w->ring.broken)
            give_up(w, now);
    }
    if (!w->ring.header && now >= w->retry) make(w, p, now);
    if (load(w, RING_TAIL) >= w->mark && w->ring.header)
        w->safe = w->mark_time, w->mark = w->ring.head, w->mark_time = now;
    w->due = now + SECOND;
}

static void grow(writer *w, uint64_t size, uint64_t now) {
    ring *r = &w->ring;
    struct stat file;
    uint64_t least = size + 2 * RING_OUTCOME + r->reserved;
    least = ((least > r->capacity ? least : r->capacity) + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    uint64_t used = r->file_size - RING_HEADER, room = settings.limit > used ? settings.limit - used : 0;
    if (!r->header || r->regions == RING_MAX_REGIONS || least > room || now < w->retry) return;
    w->retry = now + SECOND / 10;
    if (!still_held(&w->file, &file)) return;
    uint64_t available = spare(w->file.fd, 4, KEPT_FREE);
    if (available < room) room = available;
    uint64_t capacity = room < GROWTH * least ? room / ALIGNMENT * ALIGNMENT : GROWTH * least;
    if (capacity >= least && reserve(w->file.fd, r->file_size, capacity) == 0 &&
        ring_add_region(r, w->file.fd, capacity) == 0)
        w->retry = 0;
}

/* A thread that is cancelled in a system call here would leave the lock held. */
#define CAREFULLY(statement)                                   \
    do {                                                       \
        int cancel_, errno_ = errno;                           \
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_); \
        statement;                                             \
        pthread_setcancelstate(cancel_, &cancel_);             \
        errno = errno_;                                        \
    } while (0)

static void skip(writer *w, uint64_t now) {
    if (w->skipped == load(w, NOTICED)) w->skipped_from = now;
    w->skipped++;
    publish_skips(w, now);
}

/* Entries */

static int make_room(int place, uint64_t size, const ring_entry *entry) {
    writer *w = &writers[place];
    uint32_t bit = UINT32_C(1) << place;
    if (LOAD(interrupted) & bit && __atomic_fetch_and(&interrupted, ~bit, __ATOMIC_ACQ_REL)) skip(w, entry->time);
    if (entry->time >= w->due || w->ring.broken || (!w->ring.header && entry->time >= w->retry))
        CAREFULLY(look_after(w, &settings.places[place], entry->time));
    if (ring_begin(&w->ring, size, *entry)) return 1;
    if (size <= settings.limit) CAREFULLY(grow(w, size, entry->time));
    return ring_begin(&w->ring, size, *entry);
}

__attribute__((noinline)) static uint64_t write_slowly(int place, ring_entry entry, const char *id,
                                                       uint64_t time, const message *m) {
    ring *r = &writers[place].ring;
    uint64_t size = RING_ENTRY + m->earlier_size + 4 + m->last_size, position = 0;
    if (entry.id_size) entry.flags = HAS_ID | HAS_WINDOW, size += 8 + entry.id_size;
    if (m->spoilt) size = UINT64_C(1) << 40;
    /* The file may break under the first try. */
    for (int tries = 0; !position && tries < 2 && make_room(place, size, &entry); tries++) {
        if (entry.id_size) ring_put(r, &time, 8), ring_put(r, id, entry.id_size);
        uint32_t last_size = (uint32_t)m->last_size;
        if (m->earlier_size) ring_put(r, m->earlier, m->earlier_size);
        ring_put(r, &last_size, 4);
        if (last_size) ring_put(r, m->last, last_size);
        position = ring_publish(r, size);
    }
    if (!position) skip(&writers[place], entry.time);
    return position;
}

ticket rings_write(int place, int kind, const char *id, size_t id_size, uint64_t time, const message *m) {
    writer *w = &writers[place];
    uint64_t now = ring_now(), position = 0;
    if (!lock()) {
        __atomic_fetch_or(&interrupted, UINT32_C(1) << place, __ATOMIC_ACQ_REL);
        return (ticket){0, 0};
    }
    if (id_size && !time) time = now > latest ? now : latest;
    else if (id_size && time > latest) latest = time;
    if (now < w->due && !m->earlier_count && !m->spoilt && id_size % 4 == 0 &&
        !__atomic_load_n(&interrupted, __ATOMIC_RELAXED))
        position = ring_append(&w->ring, kind, now, id, id_size, time, m->last, m->last_size);
    if (!position) {
        ring_entry entry = {.time = now, .kind = kind, .id_size = id_size, .frames = m->earlier_count + 1};
        position = write_slowly(place, entry, id, time, m);
    }
    ticket t = {position ? position | w->serial << 56 : 0, kind == SENDING ? now : 0};
    unlock();
    return t;
}

void rings_end_send(int place, int outcome, ticket t) {
    writer *w = &writers[place];
    if (!t.position || !lock()) return;
    if (t.position >> 56 == (w->serial & 0xff))
        ring_end_send(&w->ring, outcome, t.time ? t.time : ring_now(), t.position << 8 >> 8);
    unlock();
}

void rings_open(int place) {
    if (!lock()) return;
    if (!writers[place].ring.header) CAREFULLY(look_after(&writers[place], &settings.places[place], ring_now()));
    unlock();
}

void rings_hide(int place, int change) {
    writer *w = &writers[place];
    if (!lock()) return;
    store(w, HIDDEN, w->hidden += change);
    if (!settings.watching) skip(w, ring_now()); /* it may be over before a forwarder looks */
    unlock();
}

void rings_leave(void) {
    if (!lock()) return;
    leaving = 1;
    for (int place = 0; place < settings.place_count; place++) {
        writer *w = &writers[place];
        if (interrupted >> place & 1) skip(w, ring_now());
        w->retry = 0;
        if (w->born) CAREFULLY(look_after(w, &settings.places[place], ring_now()));
        store(w, LEAVING, leaving);
    }
    unlock();
}

/* In a forked child, which has none of the mappings. */
void rings_forget(void) {
    for (int place = 0; place < settings.place_count; place++) {
        release(&writers[place].file);
        release(&writers[place].marker);
        writers[place] = (writer){0};
    }
    interrupted = leaving = 0;
}
