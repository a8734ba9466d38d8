/* random_calls FIRST COUNT
 *
 * For each seed, it makes random calls on a few sockets whose peers come and go. It prints each
 * result, errno and wait, and what was received. A seed prints the same at every run. */
#define _GNU_SOURCE
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>
#include <zmq.h>

#include "turns.h"

enum { SOCKETS = 4, STEPS = 200, HOUR = 3600000, LARGEST = 40000 };
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define PICK(...) ((const int[]){__VA_ARGS__})[below(COUNT(((const int[]){__VA_ARGS__})))]

/* Socket 0 has the first type of a row, and its peers have the second. */
static const int PATTERNS[][2] = {
    {ZMQ_REQ, ZMQ_REP},       {ZMQ_REP, ZMQ_REQ},       {ZMQ_REQ, ZMQ_ROUTER},    {ZMQ_ROUTER, ZMQ_REQ},
    {ZMQ_DEALER, ZMQ_REP},    {ZMQ_DEALER, ZMQ_ROUTER}, {ZMQ_ROUTER, ZMQ_DEALER}, {ZMQ_DEALER, ZMQ_DEALER},
    {ZMQ_ROUTER, ZMQ_ROUTER}, {ZMQ_PUSH, ZMQ_PULL},     {ZMQ_PULL, ZMQ_PUSH},     {ZMQ_PAIR, ZMQ_PAIR},
    {ZMQ_PUB, ZMQ_SUB},       {ZMQ_SUB, ZMQ_PUB},       {ZMQ_XPUB, ZMQ_SUB},      {ZMQ_XPUB, ZMQ_XSUB},
    {ZMQ_XSUB, ZMQ_XPUB},     {ZMQ_STREAM, ZMQ_STREAM},
};
static const char *const TYPES[] = {"PAIR",   "PUB",  "SUB",  "REQ",  "REP",  "DEALER",
                                    "ROUTER", "PULL", "PUSH", "XPUB", "XSUB", "STREAM"};

typedef struct {
    void *handle;
    int type, joined;
    int in_call;
    char sender[8]; /* the routing id of the last message that it received */
    size_t sender_size;
    int in_message; /* it has sent a frame with ZMQ_SNDMORE */
} member;

static member members[SOCKETS];
static const int *pattern;
static void *context;
static char endpoint[64], bytes[LARGEST + 256];
static uint64_t randomness;
static int waits_in_call, calls_under_way;

static unsigned below(unsigned limit) {
    randomness = randomness * 6364136223846793005u + 1442695040888963407u;
    return (randomness >> 33) % limit;
}

static int one_in(unsigned count) { return below(count) == 0; }

static unsigned digest(const void *data, size_t size) {
    unsigned sum = 0;
    for (size_t at = 0; at < size; at++) sum = sum * 31 + ((const unsigned char *)data)[at];
    return sum;
}

/* Calls */

static void begin_call(member *m) {
    m->in_call = 1;
    if (!calls_under_way++) waits_in_call = 0;
    errno = EDOM;
}

/* libzmq leaves EAGAIN behind after some calls that succeed, depending on the clock. So after a
 * success, that counts as no change. */
static int end_call(member *m, const char *call, int result) {
    int error = result >= 0 && errno == EAGAIN ? EDOM : errno;
    deaf = m->in_call = 0, calls_under_way--;
    printf("%s %d: %s = %d, errno %d\n", TYPES[m->type], (int)(m - members), call, result,
           error == EDOM ? 0 : error);
    return result;
}

#define CALL(m, function, ...) (begin_call(m), end_call(m, #function, function(__VA_ARGS__)))

static void set(member *m, int option, int value) {
    printf("option %d to %d\n", option, value);
    CALL(m, zmq_setsockopt, m->handle, option, &value, sizeof value);
}

static int get(member *m, int option) {
    int value = 0;
    CALL(m, zmq_getsockopt, m->handle, option, &value, &(size_t){sizeof value});
    printf("option %d is %d\n", option, value);
    return value;
}

/* A socket's life */

static void subscribe(member *m, int option) {
    size_t size = below(2);
    CALL(m, zmq_setsockopt, m->handle, option, bytes, size);
}

static void open_socket(member *m) {
    *m = (member){.type = pattern[m != members]};
    m->handle = zmq_socket(context, m->type);
    printf("zmq_socket: errno %d\n", m->handle ? 0 : errno);
    set(m, ZMQ_RECONNECT_IVL, HOUR);
    set(m, ZMQ_HANDSHAKE_IVL, 0);
    set(m, ZMQ_LINGER, PICK(0, -1));
    set(m, ZMQ_SNDHWM, PICK(1, 2, 1000));
    set(m, ZMQ_RCVHWM, PICK(1, 2, 1000));
    set(m, ZMQ_IMMEDIATE, one_in(3));
    if (m->type == ZMQ_REQ) set(m, ZMQ_REQ_RELAXED, one_in(2)), set(m, ZMQ_REQ_CORRELATE, one_in(3));
    if (m->type == ZMQ_ROUTER) set(m, ZMQ_ROUTER_MANDATORY, one_in(2));
    if (m->type == ZMQ_ROUTER || m->type == ZMQ_DEALER) set(m, ZMQ_PROBE_ROUTER, one_in(4));
    if (m->type == ZMQ_PUB || m->type == ZMQ_XPUB) set(m, ZMQ_XPUB_NODROP, one_in(2));
    if (m->type == ZMQ_SUB) subscribe(m, ZMQ_SUBSCRIBE);
}

static void join_or_leave(member *m) {
    if (m == members && m->joined) CALL(m, zmq_unbind, m->handle, endpoint);
    else if (m == members) CALL(m, zmq_bind, m->handle, endpoint);
    else if (m->joined) CALL(m, zmq_disconnect, m->handle, endpoint);
    else CALL(m, zmq_connect, m->handle, endpoint);
    m->joined = !m->joined;
}

static void restart(member *m) {
    CALL(m, zmq_close, m->handle);
    settle();
    open_socket(m);
    join_or_leave(m);
}

/* Messages */

static void send_frame(member *m, int more) {
    int flags = (more ? ZMQ_SNDMORE : 0) | (one_in(3) ? ZMQ_DONTWAIT : 0), result;
    const char *data = bytes + below(3);
    size_t size = one_in(30) ? LARGEST : PICK(0, 1, 1, 5, 40, 300, 2000);
    if (!m->in_message && (m->type == ZMQ_ROUTER || m->type == ZMQ_STREAM) && !one_in(8))
        data = m->sender, size = m->sender_size;
    printf("sending %zu bytes with flags %d\n", size, flags);
    deaf = 1;
    if (one_in(2)) {
        result = CALL(m, zmq_send, m->handle, data, size, flags);
    } else if (data != m->sender && one_in(3)) {
        result = CALL(m, zmq_send_const, m->handle, data, size, flags);
    } else {
        zmq_msg_t message;
        zmq_msg_init_size(&message, size);
        memcpy(zmq_msg_data(&message), data, size);
        result = one_in(4) ? CALL(m, zmq_sendmsg, m->handle, &message, flags)
                           : CALL(m, zmq_msg_send, &message, m->handle, flags);
        printf("%zu bytes are left\n", zmq_msg_size(&message));
        zmq_msg_close(&message);
    }
    if (result >= 0) m->in_message = more;
}

static void send_message(member *m) {
    if (one_in(2)) get(m, ZMQ_EVENTS); /* It hears the news of its peers first. */
    int routes = m->type == ZMQ_ROUTER || m->type == ZMQ_STREAM;
    for (int earlier = routes + PICK(0, 0, 0, 1, 2); earlier; earlier--) send_frame(m, 1);
    send_frame(m, 0);
}

static int receive_frame(member *m, int first) {
    int flags = one_in(2) ? ZMQ_DONTWAIT : 0, result;
    char buffer[64] = "";
    if (one_in(2)) {
        size_t room = PICK(0, 8, 8, sizeof buffer);
        result = CALL(m, zmq_recv, m->handle, room ? buffer : NULL, room, flags);
        printf("got %08x\n", digest(buffer, sizeof buffer));
    } else {
        zmq_msg_t message;
        zmq_msg_init(&message);
        result = one_in(4) ? CALL(m, zmq_recvmsg, m->handle, &message, flags)
                           : CALL(m, zmq_msg_recv, &message, m->handle, flags);
        size_t size = zmq_msg_size(&message);
        printf("got %08x, more %d\n", digest(zmq_msg_data(&message), size), zmq_msg_more(&message));
        memcpy(buffer, zmq_msg_data(&message), size < sizeof buffer ? size : sizeof buffer);
        zmq_msg_close(&message);
    }
    if (first && result > 0 && result <= (int)sizeof m->sender) memcpy(m->sender, buffer, m->sender_size = result);
    return result;
}

static void receive_message(member *m) {
    for (int first = 1; receive_frame(m, first) >= 0 && get(m, ZMQ_RCVMORE); first = 0) continue;
}

static void poll_socket(member *m) {
    zmq_pollitem_t item = {m->handle, 0, PICK(ZMQ_POLLIN, ZMQ_POLLOUT, ZMQ_POLLIN | ZMQ_POLLOUT), 0};
    long timeout = PICK(0, -1, HOUR);
    CALL(m, zmq_poll, &item, 1, timeout);
    printf("events %d\n", item.revents);
}

static void make_mistake(member *m) {
    int flags = PICK(0, ZMQ_SNDMORE);
    deaf = 1;
    switch (below(8)) {
    case 0: CALL(m, zmq_send, m->handle, bytes, (size_t)-1, flags); break;
    case 1: CALL(m, zmq_send, NULL, bytes, 1, flags); break;
    case 2: CALL(m, zmq_recv, bytes, NULL, 0, 0); break;
    case 3: CALL(m, zmq_connect, m->handle, "nonsense"); break;
    case 4: CALL(m, zmq_disconnect, m->handle, NULL); break;
    case 5: CALL(m, zmq_setsockopt, m->handle, ZMQ_LINGER, bytes, 1); break;
    case 6: CALL(m, zmq_poll, NULL, 1, 0); break;
    case 7: CALL(m, zmq_proxy, m->handle, NULL, NULL); break;
    }
}

/* Steps */

/* What a call does just after a peer has left depends on how much of that the socket has heard. */
static void leave_before_a_call(member *m) {
    member *peer = m == members ? &members[1 + below(SOCKETS - 1)] : members;
    if (one_in(2)) get(m, ZMQ_EVENTS);
    if (!peer->in_call) join_or_leave(peer);
    if (one_in(4)) receive_message(m);
    else send_frame(m, one_in(4));
}

static void act(member *m) {
    unsigned choice = below(100);
    if (!m->joined && one_in(2)) join_or_leave(m);
    else if (choice < 4) leave_before_a_call(m);
    else if (choice < 36) send_message(m);
    else if (choice < 68) receive_message(m);
    else if (choice < 72) send_frame(m, 1);
    else if (choice < 75) receive_frame(m, 0);
    else if (choice < 79) poll_socket(m);
    else if (choice < 82) get(m, ZMQ_EVENTS);
    else if (choice < 86) set(m, PICK(ZMQ_SNDTIMEO, ZMQ_RCVTIMEO), one_in(12) ? SHORT_WAIT : PICK(-1, 0, HOUR));
    else if (choice < 89) subscribe(m, PICK(ZMQ_SUBSCRIBE, ZMQ_SUBSCRIBE, ZMQ_UNSUBSCRIBE));
    else if (choice < 91) make_mistake(m);
    else if (m == members && !one_in(4)) settle();
    else if (choice < 97) join_or_leave(m);
    else restart(m);
}

static void step(void) {
    member *m = &members[one_in(3) ? 0 : below(SOCKETS)];
    if (!m->in_call) act(m);
    if (one_in(2)) settle();
    else if (one_in(2)) give_turns();
}

/* Other sockets go on for a few steps, as they would in other threads. */
static int while_waiting(int timeout) {
    printf("waits %s\n", timeout < 0 ? "for ever" : "with a timeout");
    if (calls_under_way > 1 || waits_in_call++ > 3) return 0;
    step();
    settle();
    return 1;
}

static void run(unsigned long seed) {
    randomness = seed * 0x9e3779b97f4a7c15u;
    pattern = PATTERNS[seed % COUNT(PATTERNS)];
    int inproc = pattern[0] != ZMQ_STREAM && !one_in(3);
    snprintf(endpoint, sizeof endpoint, inproc ? "inproc://%d" : "ipc://@random-calls-%d", (int)getpid());
    context = zmq_ctx_new();
    zmq_socket(context, ZMQ_PAIR); /* While it is open, libzmq's threads stay. */
    await_threads();
    srand(seed); /* libzmq draws its routing ids from this. */
    for (member *m = members; m < members + SOCKETS; m++) open_socket(m);
    for (int n = 0; n < STEPS; n++) {
        if (n == STEPS - 10 && one_in(4)) zmq_ctx_shutdown(context);
        step();
    }
}

int main(int argc, char **argv) {
    unsigned long first = strtoul(argv[1], NULL, 10), count = strtoul(argv[2], NULL, 10);
    for (size_t at = 0; at < sizeof bytes; at++) bytes[at] = (char)(at * at + 1 - at % 2 * 2);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    setvbuf(stdout, NULL, _IOLBF, 0);
    prepare_turns();
    /* Some sequences of calls make libzmq abort, so each seed has a process of its own. */
    for (unsigned long seed = first; seed < first + count; seed++) {
        int status;
        printf("seed %lu\n", seed);
        if (!fork()) run(seed), _exit(0);
        wait(&status);
        printf("status %d\n", status);
    }
}
