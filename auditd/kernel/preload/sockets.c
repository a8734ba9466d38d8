/* Follows each socket from its making to its close, and decides where its messages go. */
#include "preload.h"

#include <fnmatch.h>

enum { BUCKETS = 4096, MAX_MONITORS = 256, MAX_ENDPOINT = 1024 };
enum { SUBSCRIBE = 6, UNSUBSCRIBE, FD = 14, EVENTS, LINGER = 17, LAST_ENDPOINT = 32, ZAP_DOMAIN = 55 };

/* Entries are reused and never freed, so that they can be looked up without the lock. */
static socket_state *buckets[BUCKETS];
static unsigned socket_count;
/* Hashes of the endpoints at which libzmq itself tells of a socket's connections. */
static uint64_t monitors[MAX_MONITORS];
static unsigned monitor_count;

static socket_state **bucket_of(void *handle) {
    return &buckets[((uintptr_t)handle >> 4) * UINT64_C(0x9e3779b97f4a7c15) >> 52];
}

socket_state *find_socket(void *handle) {
    socket_state *s = handle ? LOAD(*bucket_of(handle)) : NULL;
    while (s && LOAD(s->handle) != handle) s = s->next;
    return s;
}

static socket_state *add_socket(void *handle, const library *zmq, int type) {
    if (!lock()) return NULL;
    socket_state **bucket = bucket_of(handle), *s = *bucket;
    /* The same handle is there if it was closed where that could not be seen. */
    while (s && LOAD(s->handle) != handle) s = s->next;
    if (!s)
        for (s = *bucket; s && LOAD(s->handle);) s = s->next;
    if (!s && (s = calloc(1, sizeof *s))) {
        s->next = *bucket;
        STORE(*bucket, s);
    }
    if (s) {
        s->zmq = zmq, s->type = type, s->generation = generation;
        s->ignored = s->hidden = s->places[OUT] = s->places[IN] = s->name_size = 0;
        STORE(s->starved, 0);
        for (int way = OUT; way <= IN; way++) {
            s->unfinished[way].size = s->unfinished[way].count = s->unfinished[way].spoilt = 0;
            if (settings.watching)
                s->name_size = snprintf(s->name[way], sizeof s->name[way], "%c%08x.%06x", "sr"[way],
                                        process_number, socket_count);
        }
        socket_count++;
        STORE(s->handle, handle);
    }
    unlock();
    return s;
}

__attribute__((noinline))
void note_event(const socket_state *s, uint64_t time, const char *name, const void *data, size_t size) {
    if (!settings.watching) return;
    char id[sizeof s->name[0]];
    uint8_t first[4 + 128];
    uint32_t name_size = (uint32_t)strnlen(name, sizeof first - 4);
    memcpy(first, &name_size, 4), memcpy(first + 4, name, name_size);
    if (s) memcpy(id, s->name[OUT], sizeof id), id[0] = 'e';
    else KEEPING_ERRNO(snprintf(id, sizeof id, "e%08x.", process_number));
    message m = {first, 4 + name_size, 1, data, size, 0};
    /* Without it, nothing that the process does can be placed. */
    if (!rings_write(0, ENTER_MESSAGE, id, strlen(id), time, &m).position) rings_hide(0, 1);
}

static int goes(int type, int way) {
    return way == OUT ? type != SUB && type != PULL : type != PUB && type != PUSH;
}

static void change_hidden(const socket_state *s, int change) {
    for (uint32_t places = s->places[OUT] | s->places[IN]; places; places &= places - 1)
        rings_hide(__builtin_ctz(places), change);
}

void hide_socket(socket_state *s, int hidden) {
    if (!followed(s) || s->hidden == hidden) return;
    s->hidden = hidden;
    if (!settings.watching) change_hidden(s, hidden ? 1 : -1);
    else if (hidden) note_event(s, exact_time(), "hidden", "", 0);
}

/* Apply the rules that pick it by an endpoint. Those without a glob wait for one too, since until
 * then it is not known whether the socket is libzmq's own business. */
static void pick(socket_state *s, const char *given, const char *resolved) {
    for (int i = 0; i < settings.rule_count; i++) {
        const rule *r = &settings.rules[i];
        uint32_t bit = UINT32_C(1) << r->place;
        int picked = !*r->glob || !fnmatch(r->glob, given, 0) || !fnmatch(r->glob, resolved, 0) ||
                     !strcmp(r->glob, given); /* an IPv6 address has brackets */
        if (!picked || !goes(s->type, r->direction) || s->places[r->direction] & bit) continue;
        if (s->type > XSUB && !*r->glob) continue; /* a STREAM, or a type that threads share */
        int known = (s->places[OUT] | s->places[IN]) & bit;
        s->places[r->direction] |= bit;
        rings_open(r->place);
        if (s->hidden && !known) rings_hide(r->place, 1);
    }
}

static void ignore(socket_state *s) {
    note_event(s, exact_time(), "internal", "", 0);
    hide_socket(s, 0);
    s->ignored = 1;
}

/* Asking for it changes nothing in the socket. */
static int mailbox_of(const socket_state *s) {
    int fd;
    size_t size = sizeof fd;
    return s->zmq->getsockopt(s->handle, FD, &fd, &size) == 0 ? fd : -1;
}

EXPORT void *zmq_socket(void *context, int type) {
    start_once();
    const library *zmq = library_for(CALLER);
    uint64_t time = exact_time();
    void *handle = zmq->socket(context, type);
    int kept = errno;
    socket_state *s = handle ? add_socket(handle, zmq, type) : NULL;
    if (s && !(s->ignored = !settings.folder || in_library(CALLER))) {
        char name[64];
        s->mailbox = mailbox_of(s);
        snprintf(name, sizeof name, "open %d %d %p", type, (int)getpid(), context);
        note_event(s, time, name, command_line, command_line_size);
        for (int way = OUT; way <= IN; way++) s->places[way] = settings.watching && goes(type, way);
        if (type > XSUB) hide_socket(s, 1);
    }
    return errno = kept, handle;
}

static void note_end(socket_state *s, const char *how) {
    char name[64];
    KEEPING_ERRNO(snprintf(name, sizeof name, "%s %llu", how, (unsigned long long)LOAD(s->starved)));
    note_event(s, exact_time(), name, "", 0);
}

EXPORT int zmq_close(void *handle) {
    socket_state *s = find_socket(handle);
    const library *zmq = library_behind(s, handle, CALLER);
    if (followed(s)) {
        note_end(s, "close");
        hide_socket(s, 0);
    }
    /* First, as another thread may get the same handle at once. The buffers stay for the next. */
    if (s) STORE(s->handle, NULL);
    return zmq->close(handle);
}

void sockets_leave(void) {
    for (int i = 0; settings.watching && i < BUCKETS; i++)
        for (socket_state *s = LOAD(buckets[i]); s; s = s->next)
            if (LOAD(s->handle) && followed(s)) note_end(s, "exit");
}

/* Endpoints */

static uint64_t hash(const char *text) {
    uint64_t value = 0xcbf29ce484222325;
    while (*text) value = (value ^ (uint8_t)*text++) * 0x100000001b3;
    return value;
}

static void note_monitor(const char *endpoint) {
    if (endpoint)
        STORE(monitors[__atomic_fetch_add(&monitor_count, 1, __ATOMIC_RELAXED) % MAX_MONITORS], hash(endpoint));
}

static int internal(const char *endpoint) {
    if (strncmp(endpoint, "inproc://", 9)) return 0;
    uint64_t wanted = hash(endpoint);
    for (int i = 0; i < MAX_MONITORS; i++)
        if (LOAD(monitors[i]) == wanted) return 1;
    /* Authentication, and pyzmq's way of freeing what it has sent without a copy. */
    return !strcmp(endpoint, "inproc://zeromq.zap.01") || !strncmp(endpoint, "inproc://pyzmq.gc.", 18);
}

/* Other processes have other working folders, so `watch` is told the whole path. */
static void note_relative_ipc(socket_state *s, uint64_t time, const char *call, const char *endpoint) {
    char *folder = getcwd(NULL, 0), *whole;
    if (!folder || asprintf(&whole, "ipc://%s/%s", folder, endpoint + 6) < 0) whole = NULL;
    note_event(s, time, call, whole ? whole : endpoint, strlen(whole ? whole : endpoint));
    free(folder), free(whole);
}

static void note_endpoint(socket_state *s, uint64_t time, const char *call, const char *given) {
    char resolved[MAX_ENDPOINT] = "";
    size_t size = sizeof resolved;
    int begins = !strcmp(call, "bind") || !strcmp(call, "connect");
    if (begins && internal(given)) return ignore(s);
    if (strcmp(call, "bind") || s->zmq->getsockopt(s->handle, LAST_ENDPOINT, resolved, &size) < 0)
        snprintf(resolved, sizeof resolved, "%s", given);
    if (begins) pick(s, given, resolved);
    if (!settings.watching) return;
    if (!strncmp(resolved, "ipc://", 6) && !strchr("/@", resolved[6])) note_relative_ipc(s, time, call, resolved);
    else note_event(s, time, call, resolved, strlen(resolved));
}

/* The time is from before the call, since a peer may act on it before it returns. */
#define ENDPOINT_CALL(call)                                                         \
    EXPORT int zmq_##call(void *handle, const char *endpoint) {                     \
        socket_state *s = find_socket(handle);                                      \
        uint64_t time = exact_time();                                               \
        int result = library_behind(s, handle, CALLER)->call(handle, endpoint);     \
        if (result == 0 && followed(s)) KEEPING_ERRNO(note_endpoint(s, time, #call, endpoint)); \
        return result;                                                              \
    }

ENDPOINT_CALL(bind)
ENDPOINT_CALL(connect)
ENDPOINT_CALL(unbind)
ENDPOINT_CALL(disconnect)

EXPORT int zmq_socket_monitor(void *handle, const char *endpoint, int events) {
    note_monitor(endpoint);
    return library_behind(find_socket(handle), handle, CALLER)->socket_monitor(handle, endpoint, events);
}

EXPORT int zmq_socket_monitor_versioned(void *handle, const char *endpoint, uint64_t events,
                                        int version, int type) {
    note_monitor(endpoint);
    const library *zmq = library_behind(find_socket(handle), handle, CALLER);
    return zmq->socket_monitor_versioned(handle, endpoint, events, version, type);
}

/* Options */

/* Those that auditd/watch/sockets.py knows. Others may be secret keys. */
static int bears_on_delivery(int option) {
    static const int options[] = {SUBSCRIBE, UNSUBSCRIBE, LINGER, 23, 51, 54, 71, 72, 74};
    for (size_t i = 0; i < sizeof options / sizeof *options; i++)
        if (options[i] == option) return 1;
    return 0;
}

EXPORT int zmq_setsockopt(void *handle, int option, const void *value, size_t size) {
    socket_state *s = find_socket(handle);
    uint64_t time = exact_time();
    int result = library_behind(s, handle, CALLER)->setsockopt(handle, option, value, size);
    if (result || !followed(s)) return result;
    char name[64];
    if (option == ZAP_DOMAIN && size == 10 && !memcmp(value, "bus-auditd", 10)) {
        ignore(s); /* a probe's own connection */
    } else if (bears_on_delivery(option)) {
        KEEPING_ERRNO(snprintf(name, sizeof name, "option %d %llu", option, (unsigned long long)LOAD(s->starved)));
        note_event(s, time, name, value, value ? size : 0);
    }
    return result;
}

/* These two tell `watch` whether a receiver went on looking. */

EXPORT int zmq_getsockopt(void *handle, int option, void *value, size_t *size) {
    socket_state *s = find_socket(handle);
    int result = library_behind(s, handle, CALLER)->getsockopt(handle, option, value, size), events;
    if (option == EVENTS && s && !result && *size == sizeof events) {
        memcpy(&events, value, sizeof events);
        if (!(events & READABLE)) STORE(s->starved, coarse_time());
    }
    return result;
}

static void note_polled(const zmq_pollitem *items, int count, int waiting) {
    for (int i = 0; settings.watching && items && i < count; i++) {
        socket_state *s = items[i].events & READABLE ? find_socket(items[i].socket) : NULL;
        if (s) STORE(s->starved, waiting ? UINT64_MAX : items[i].revents & READABLE ? 0 : coarse_time());
    }
}

EXPORT int zmq_poll(zmq_pollitem *items, int count, long timeout) {
    socket_state *s = NULL;
    for (int i = 0; items && !s && i < count; i++) s = find_socket(items[i].socket);
    note_polled(items, count, 1);
    int result = (s ? s->zmq : library_for(CALLER))->poll(items, count, timeout);
    note_polled(items, count, 0);
    return result;
}

/* A proxy moves messages inside libzmq, where they cannot be seen. */

static int run_proxy(void *handles[4], int steerable, const void *caller) {
    const library *zmq = library_behind(find_socket(handles[0]), handles[0], caller);
    for (int i = 0; i < 4; i++) hide_socket(find_socket(handles[i]), 1);
    int result = steerable ? zmq->proxy_steerable(handles[0], handles[1], handles[2], handles[3])
                           : zmq->proxy(handles[0], handles[1], handles[2]);
    for (int i = 0; i < 4; i++) hide_socket(find_socket(handles[i]), 0);
    return result;
}

EXPORT int zmq_proxy(void *front, void *back, void *capture) {
    return run_proxy((void *[]){front, back, capture, NULL}, 0, CALLER);
}

EXPORT int zmq_proxy_steerable(void *front, void *back, void *capture, void *control) {
    return run_proxy((void *[]){front, back, capture, control}, 1, CALLER);
}

EXPORT int zmq_device(int type, void *front, void *back) {
    return run_proxy((void *[]){front, back, NULL, NULL}, 0, CALLER);
}
