/* Enters a send in the rings before libzmq is called, and its outcome afterwards.
 *
 * The entry comes first because libzmq empties the message, and because the process may be killed
 * during the call. Most sends return at once, so verdicts wait for their outcome. A send that finds
 * no room can wait for hours, and verdicts must then go on without it.
 *
 * There is no harmless way to ask libzmq whether a send would wait. Even a try that fails changes
 * the socket: a REQ has written its delimiter by then. So the program's call is made once, as it is,
 * and the wait is noticed when it begins. libzmq waits by calling poll() on the socket's mailbox. */
#include "preload.h"

#include <dlfcn.h>
#include <poll.h>

static __typeof__(poll) *real_poll;

/* The send that this thread is making, until it ends or begins to wait. */
static THREAD_LOCAL struct {
    open_send *send;
    int mailbox;
} current;

void find_poll(void) { STORE(real_poll, dlsym(RTLD_NEXT, "poll")); }

static void write_entries(open_send *send, int kind) {
    const socket_state *s = send->socket;
    /* Whether a subscriber had asked by then is a matter of microseconds. */
    uint64_t time = settings.watching && (s->type == PUB || s->type == XPUB) ? exact_time() : 0;
    for (uint32_t places = send->places; places; places &= places - 1) {
        int place = __builtin_ctz(places);
        send->tickets[place] = rings_write(place, kind, s->name[OUT], s->name_size, time, send->message);
    }
}

static void write_outcomes(const open_send *send, int outcome) {
    for (uint32_t places = send->places; places; places &= places - 1) {
        int place = __builtin_ctz(places);
        rings_end_send(place, outcome, send->tickets[place]);
    }
}

void begin_send(open_send *send, const socket_state *s, const message *m) {
    send->socket = s, send->message = m, send->places = s->places[OUT];
    write_entries(send, ENTER_SENDING);
    current.mailbox = s->mailbox, current.send = send;
}

void end_send(const open_send *send, int outcome) {
    current.send = NULL;
    write_outcomes(send, outcome);
}

/* An entry cannot be changed, so it is cancelled and written again as one that waits. libzmq has
 * not taken the message yet, so its bytes are still there. */
__attribute__((noinline)) static void begin_waiting(void) {
    open_send *send = current.send;
    end_send(send, SEND_FAILED);
    write_entries(send, ENTER_WAITING);
}

/* glibc's header says that poll() only writes to its items, so GCC would warn of reading them. */
#if defined __GNUC__ && !defined __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

EXPORT int poll(struct pollfd *items, nfds_t count, int timeout) {
    if (!LOAD(real_poll)) start_once();
    if (current.send && timeout && count == 1 && items->fd == current.mailbox) begin_waiting();
    return real_poll(items, count, timeout);
}
