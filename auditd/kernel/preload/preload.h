/* The library that `exec` and `watch` put in LD_PRELOAD. It stands in front of libzmq's calls, and
 * writes rings. It must never change what a call returns, errno, or whether it blocks. So each of
 * the program's calls reaches libzmq once, with the program's own flags.
 *
 *   libzmq.c    finds the real functions
 *   sockets.c   follows each socket's life, and decides where its messages go
 *   messages.c  puts the frames that are sent and received together into messages
 *   sends.c     enters a send and its outcome, and notices when it waits
 *   peers.c     notes libzmq's own connections, which tell of peers that are not seen
 *   rings.c     makes the rings, and appends to them
 *   process.c   reads the environment, and follows forks and exits
 *
 * One build is loaded into every process of a command, and some of those may use musl and not glibc.
 * musl refuses to start a program if a preloaded library needs a function that it lacks. So this
 * library calls only what both have, and their types agree on 64-bit processors.
 */
#ifndef AUDITD_PRELOAD_H
#define AUDITD_PRELOAD_H

#define _GNU_SOURCE
#undef _FORTIFY_SOURCE /* It would call checked functions that only glibc has. */
#include <errno.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))
#define CALLER __builtin_return_address(0)
#define THREAD_LOCAL __thread __attribute__((tls_model("initial-exec")))
#define LOAD(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)
#define STORE(place, value) __atomic_store_n(&(place), value, __ATOMIC_RELEASE)
#define KEEPING_ERRNO(statement) \
    do {                         \
        int kept_ = errno;       \
        statement;               \
        errno = kept_;           \
    } while (0)

/* libzmq's interface, which has been stable since version 4. */

enum { PAIR, PUB, SUB, REQ, REP, DEALER, ROUTER, PULL, PUSH, XPUB, XSUB };
enum { DONTWAIT = 1, SNDMORE = 2, READABLE = 1 };

typedef struct {
    _Alignas(void *) unsigned char opaque[64];
} zmq_msg;

typedef struct {
    void *socket;
    int fd;
    short events, revents;
} zmq_pollitem;

#define ZMQ_FUNCTIONS(F)                                                  \
    F(void *, socket, void *, int)                                        \
    F(int, close, void *)                                                 \
    F(int, bind, void *, const char *)                                    \
    F(int, connect, void *, const char *)                                 \
    F(int, unbind, void *, const char *)                                  \
    F(int, disconnect, void *, const char *)                              \
    F(int, setsockopt, void *, int, const void *, size_t)                 \
    F(int, getsockopt, void *, int, void *, size_t *)                     \
    F(int, socket_monitor, void *, const char *, int)                     \
    F(int, socket_monitor_versioned, void *, const char *, uint64_t, int, int) \
    F(int, send, void *, const void *, size_t, int)                       \
    F(int, send_const, void *, const void *, size_t, int)                 \
    F(int, recv, void *, void *, size_t, int)                             \
    F(int, sendiov, void *, void *, size_t, int)                          \
    F(int, recviov, void *, void *, size_t *, int)                        \
    F(int, msg_send, zmq_msg *, void *, int)                              \
    F(int, msg_recv, zmq_msg *, void *, int)                              \
    F(int, msg_init, zmq_msg *)                                           \
    F(int, msg_close, zmq_msg *)                                          \
    F(int, msg_more, const zmq_msg *)                                     \
    F(void *, msg_data, zmq_msg *)                                        \
    F(size_t, msg_size, const zmq_msg *)                                  \
    F(int, poll, zmq_pollitem *, int, long)                               \
    F(int, proxy, void *, void *, void *)                                 \
    F(int, proxy_steerable, void *, void *, void *, void *)

typedef struct {
    uintptr_t start, end; /* where it is loaded */
#define MEMBER(result, name, ...) result (*name)(__VA_ARGS__);
    ZMQ_FUNCTIONS(MEMBER)
#undef MEMBER
} library;

/* The copy that this caller would have reached. With none, each function fails with ENOTSUP. */
const library *library_for(const void *caller);
/* The copy that made a socket which was not seen to be made. */
const library *library_of(void *socket, const void *caller);
int in_library(const void *address);

/* Settings, from the environment. They do not change. */

enum { OUT, IN };
enum { MAX_RULES = 32 };

typedef struct {
    const char *stem, *flow, *point; /* `stem` starts the names of its rings */
} place;

typedef struct {
    int direction, place;
    const char *glob; /* empty for every socket */
} rule;

extern struct settings {
    const char *folder; /* NULL if nothing is recorded */
    int watching;       /* all goes to place 0, with events */
    uint64_t limit;     /* bytes of a ring */
    int rule_count, place_count;
    rule rules[MAX_RULES];
    place places[MAX_RULES];
} settings;

/* A child's sockets are those made since its fork. */
extern unsigned generation;
/* Tells this process from others in `watch`. */
extern unsigned process_number;

void start_once(void);
void find_peer_calls(void);
void find_poll(void);
/* The start of its command line, with a zero after each word. */
extern char command_line[256];
extern size_t command_line_size;
void complain(const char *what, int error);

/* One lock guards the rings and changes to the table of sockets. It is never held in libzmq. It
 * returns 0 in a signal handler that has interrupted its holder. */
int lock(void);
void unlock(void);

/* Rings. These keep errno. */

typedef struct {
    const uint8_t *earlier; /* frames as they lie in an entry, each after its size */
    size_t earlier_size;
    uint32_t earlier_count;
    const void *last;
    size_t last_size;
    int spoilt; /* there was no memory for a frame */
} message;

enum { ENTER_MESSAGE = 1, ENTER_UNCONFIRMED = 3, ENTER_SENDING = 5, ENTER_WAITING };
enum { SEND_MADE = 7, SEND_FAILED };

uint64_t exact_time(void);
uint64_t coarse_time(void);
void rings_open(int place);

typedef struct {
    uint64_t position; /* 0 if it was not written */
    uint64_t time;     /* that its outcome may have too, or 0 */
} ticket;

/* `id` and `time` are for `watch`. A time of 0 asks for a coarse one. */
ticket rings_write(int place, int kind, const char *id, size_t id_size, uint64_t time, const message *m);
void rings_end_send(int place, int outcome, ticket t);
/* Count sockets whose messages cannot be seen. */
void rings_hide(int place, int change);
void rings_leave(void);
void rings_forget(void);

/* Sockets. Like libzmq's own, each is used by one thread at a time. */

typedef struct {
    uint8_t *data;
    size_t size, capacity;
    uint32_t count;
    int spoilt;
} frames;

typedef struct socket_state {
    struct socket_state *next;
    void *handle; /* NULL while the entry is free */
    const library *zmq;
    unsigned generation;
    int type, ignored, hidden;
    int mailbox;        /* the descriptor on which libzmq waits for this socket, or -1 */
    uint32_t places[2]; /* by direction, a bit each */
    frames unfinished[2];
    char name[2][24]; /* its id in `watch`, by direction */
    size_t name_size;
    /* When it last found nothing to read. While it waits, that is UINT64_MAX. */
    uint64_t starved;
} socket_state;

socket_state *find_socket(void *handle);
void sockets_leave(void);
void hide_socket(socket_state *s, int hidden);
/* Tell `watch` what a socket did, or with none, what the process did. */
void note_event(const socket_state *s, uint64_t time, const char *name, const void *data, size_t size);

static inline const library *library_behind(const socket_state *s, void *handle, const void *caller) {
    return s ? s->zmq : library_of(handle, caller);
}

static inline int followed(const socket_state *s) {
    return s && s->generation == generation && !s->ignored;
}

/* Sends. These keep errno. */

typedef struct {
    const socket_state *socket;
    const message *message;
    uint32_t places;
    ticket tickets[MAX_RULES]; /* by place */
} open_send;

void begin_send(open_send *send, const socket_state *s, const message *m);
void end_send(const open_send *send, int outcome);

#endif
