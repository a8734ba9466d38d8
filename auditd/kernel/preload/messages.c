/* Sends and receives. A message is recorded whole, without its routing frames. */
#include "preload.h"

#include <limits.h>

/* A buffer that has grown past this is given back after its message. */
enum { KEPT_BUFFER = 1 << 20, MAX_ROUTING_ID = 255 };

static void push(frames *f, const void *data, size_t size) {
    size_t needed = f->size + 4 + size;
    f->count++;
    if (needed > settings.limit) f->spoilt = 1;
    if (!f->spoilt && needed > f->capacity) {
        uint8_t *grown;
        KEEPING_ERRNO(grown = realloc(f->data, 2 * needed));
        if (grown) f->data = grown, f->capacity = 2 * needed;
        else f->spoilt = 1;
    }
    if (f->spoilt) return;
    uint32_t frame_size = (uint32_t)size;
    memcpy(f->data + f->size, &frame_size, 4);
    if (size) memcpy(f->data + f->size + 4, data, size);
    f->size = needed;
}

static inline void clear(frames *f) {
    if (!f->count) return;
    f->size = f->count = f->spoilt = 0;
    if (f->capacity > KEPT_BUFFER) {
        KEEPING_ERRNO(free(f->data));
        f->data = NULL, f->capacity = 0;
    }
}

static uint32_t drop_frame(message *m) {
    uint32_t size;
    memcpy(&size, m->earlier, 4);
    m->earlier += 4 + size, m->earlier_size -= 4 + size, m->earlier_count--;
    return size;
}

/* A ROUTER's first frame names the peer. What REQ and REP hide from their programs is an envelope:
 * routing ids, and then an empty frame. A DEALER or a ROUTER sees it, so it is left out there. */
static inline message whole(const socket_state *s, int way, const void *data, size_t size) {
    const frames *f = &s->unfinished[way];
    message m = {f->data, f->size, f->count, data, size, f->spoilt};
    if (!m.earlier_count || m.spoilt || (s->type != ROUTER && s->type != DEALER)) return m;
    if (s->type == ROUTER) drop_frame(&m);
    for (message rest = m; rest.earlier_count;) {
        uint32_t dropped = drop_frame(&rest);
        if (!dropped) return rest;
        if (dropped > MAX_ROUTING_ID) break;
    }
    return m;
}

static inline int is_subscription(const message *m) {
    return !m->earlier_count && m->last_size && *(const uint8_t *)m->last <= 1;
}

static inline int records(const socket_state *s, int way) {
    return followed(s) && s->places[way] && s->type <= XSUB;
}

/* Sending */

typedef struct {
    socket_state *s;
    zmq_msg *msg; /* or else: */
    int (*send)(void *, const void *, size_t, int);
    const void *data;
    size_t size;
} sending;

static inline int call(const sending *c, void *handle, int flags) {
    return c->msg ? c->s->zmq->msg_send(c->msg, handle, flags) : c->send(handle, c->data, c->size, flags);
}

/* In the middle of a message, EAGAIN from these means that the peer has left with the rest. */
static int dropped_the_rest(const socket_state *s) {
    return errno == EAGAIN && (s->type == PUSH || s->type == DEALER || s->type == REQ);
}

static int send_more(const sending *c, void *handle, int flags) {
    frames *f = &c->s->unfinished[OUT], before = *f;
    push(f, c->data, c->size);
    int result = call(c, handle, flags);
    if (result < 0 && dropped_the_rest(c->s)) clear(f);
    else if (result < 0) f->size = before.size, f->count = before.count, f->spoilt = before.spoilt;
    return result;
}

static int send_subscription(const sending *c, void *handle, int flags) {
    const uint8_t *data = c->data; /* an XSUB neither waits nor refuses */
    note_event(c->s, exact_time(), *data ? "option 6 0" : "option 7 0", data + 1, c->size - 1);
    return call(c, handle, flags);
}

static inline int send_frame(const sending *c, void *handle, int flags) {
    socket_state *s = c->s;
    if (flags & SNDMORE) return send_more(c, handle, flags);
    message m = whole(s, OUT, c->data, c->size);
    if (s->type == XSUB && is_subscription(&m)) return send_subscription(c, handle, flags);
    open_send send;
    begin_send(&send, s, &m);
    int result = call(c, handle, flags);
    end_send(&send, result < 0 ? SEND_FAILED : SEND_MADE);
    if (result >= 0 || dropped_the_rest(s)) clear(&s->unfinished[OUT]);
    return result;
}

/* A program that passes on the result of a failed receive gives a size of -1. libzmq refuses that
 * without reading the buffer, so it must not be read here either. */
static inline int readable(const void *data, size_t size) { return !size || (data && (ssize_t)size > 0); }

#define BUFFER_CALL(name)                                                                                \
    EXPORT __attribute__((flatten)) int zmq_##name(void *handle, const void *data, size_t size, int flags) { \
        socket_state *s = find_socket(handle);                                                           \
        const library *zmq = library_behind(s, handle, CALLER);                                          \
        if (!records(s, OUT) || !readable(data, size)) return zmq->name(handle, data, size, flags);      \
        return send_frame(&(sending){s, NULL, zmq->name, data, size}, handle, flags);                    \
    }

BUFFER_CALL(send)
BUFFER_CALL(send_const)

static inline int send_msg(zmq_msg *msg, void *handle, int flags, const void *caller) {
    socket_state *s = find_socket(handle);
    const library *zmq = library_behind(s, handle, caller);
    if (!records(s, OUT) || !msg) return zmq->msg_send(msg, handle, flags);
    size_t size = zmq->msg_size(msg);
    return send_frame(&(sending){s, msg, NULL, size ? zmq->msg_data(msg) : NULL, size}, handle, flags);
}

EXPORT __attribute__((flatten)) int zmq_msg_send(zmq_msg *msg, void *handle, int flags) { return send_msg(msg, handle, flags, CALLER); }
EXPORT int zmq_sendmsg(void *handle, zmq_msg *msg, int flags) { return send_msg(msg, handle, flags, CALLER); }

/* Receiving */

static inline void note_frame(socket_state *s, zmq_msg *msg) {
    size_t size = s->zmq->msg_size(msg);
    const void *data = size ? s->zmq->msg_data(msg) : NULL;
    if (s->zmq->msg_more(msg)) return push(&s->unfinished[IN], data, size);
    message m = whole(s, IN, data, size);
    /* libzmq makes such a message itself, for a peer that has set PROBE_ROUTER. */
    int kind = s->type == ROUTER && s->unfinished[IN].count == 1 && !size ? ENTER_UNCONFIRMED : ENTER_MESSAGE;
    if (s->type != XPUB || !is_subscription(&m))
        for (uint32_t places = s->places[IN]; places; places &= places - 1)
            rings_write(__builtin_ctz(places), kind, s->name[IN], s->name_size, 0, &m);
    clear(&s->unfinished[IN]);
}

static inline int receive(socket_state *s, zmq_msg *msg, void *handle, int flags) {
    STORE(s->starved, UINT64_MAX);
    int result = s->zmq->msg_recv(msg, handle, flags);
    STORE(s->starved, result < 0 ? coarse_time() : 0);
    if (result >= 0) note_frame(s, msg);
    return result;
}

static inline int recv_msg(zmq_msg *msg, void *handle, int flags, const void *caller) {
    socket_state *s = find_socket(handle);
    if (!records(s, IN)) return library_behind(s, handle, caller)->msg_recv(msg, handle, flags);
    return receive(s, msg, handle, flags);
}

EXPORT int zmq_msg_recv(zmq_msg *msg, void *handle, int flags) { return recv_msg(msg, handle, flags, CALLER); }
EXPORT int zmq_recvmsg(void *handle, zmq_msg *msg, int flags) { return recv_msg(msg, handle, flags, CALLER); }

/* A frame that is cut short for the program is still recorded whole. */
EXPORT int zmq_recv(void *handle, void *buffer, size_t room, int flags) {
    socket_state *s = find_socket(handle);
    const library *zmq = library_behind(s, handle, CALLER);
    if (!records(s, IN) || (room && !buffer)) return zmq->recv(handle, buffer, room, flags);
    zmq_msg msg;
    zmq->msg_init(&msg);
    int result = receive(s, &msg, handle, flags);
    if (result > 0 && room) memcpy(buffer, zmq->msg_data(&msg), (size_t)result < room ? (size_t)result : room);
    KEEPING_ERRNO(zmq->msg_close(&msg));
    return result;
}

/* These are deprecated, and go round the calls above. */

EXPORT int zmq_sendiov(void *handle, void *vector, size_t count, int flags) {
    socket_state *s = find_socket(handle);
    hide_socket(s, 1);
    return library_behind(s, handle, CALLER)->sendiov(handle, vector, count, flags);
}

EXPORT int zmq_recviov(void *handle, void *vector, size_t *count, int flags) {
    socket_state *s = find_socket(handle);
    hide_socket(s, 1);
    return library_behind(s, handle, CALLER)->recviov(handle, vector, count, flags);
}
