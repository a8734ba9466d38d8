/* Makes a program that uses libzmq repeatable, by taking away all that depends on time or chance.
 *
 * The program defines poll() and epoll_wait(), so libzmq calls these and not the C library's.
 * libzmq's own threads then run only when they are given a turn, and a call that would wait asks the
 * program what happens meanwhile. */
#include <dlfcn.h>
#include <errno.h>
#include <poll.h>
#include <semaphore.h>
#include <stddef.h>
#include <sys/epoll.h>

/* libzmq has an I/O thread, and one that finishes closed sockets. */
enum { THREADS = 2, MAX_EPOLL_FD = 64, MAX_ROUNDS = 50 };
/* A wait of up to this many milliseconds really takes place, and nothing happens during it. */
enum { SHORT_WAIT = 1 };

/* The program defines this. It returns 0 to have the wait interrupted, as a signal would. */
static int while_waiting(int timeout);

/* A send looks for news of its peers only if a millisecond has passed since the last one looked.
 * While this is set it finds none, so the clock makes no difference. */
static __thread int deaf;

static __typeof__(poll) *next_poll;
static __typeof__(epoll_wait) *next_epoll_wait;
static sem_t turn_ended, turns[MAX_EPOLL_FD];
static char has_thread[MAX_EPOLL_FD];

static void prepare_turns(void) {
    next_poll = dlsym(RTLD_NEXT, "poll");
    next_epoll_wait = dlsym(RTLD_NEXT, "epoll_wait");
    sem_init(&turn_ended, 0, 0);
    for (int fd = 0; fd < MAX_EPOLL_FD; fd++) sem_init(&turns[fd], 0, 0);
}

/* Call it after the first socket is made, which starts the threads. */
static void await_threads(void) {
    for (int n = 0; n < THREADS; n++) sem_wait(&turn_ended);
}

int epoll_wait(int fd, struct epoll_event *events, int room, int timeout) {
    has_thread[fd] = 1;
    sem_post(&turn_ended);
    sem_wait(&turns[fd]);
    return next_epoll_wait(fd, events, room, 0);
}

/* Gives each thread that has work one turn, and returns whether any had. */
static int give_turns(void) {
    int busy = 0;
    for (int fd = 0; fd < MAX_EPOLL_FD; fd++) {
        if (!has_thread[fd] || next_poll(&(struct pollfd){fd, POLLIN, 0}, 1, 0) != 1) continue;
        sem_post(&turns[fd]);
        sem_wait(&turn_ended);
        busy = 1;
    }
    return busy;
}

static void settle(void) {
    for (int round = 0; round < MAX_ROUNDS && give_turns(); round++) continue;
}

int poll(struct pollfd *items, nfds_t count, int timeout) {
    if (!timeout) return deaf ? 0 : next_poll(items, count, 0);
    deaf = 0;
    while ((timeout < 0 || timeout > SHORT_WAIT) && next_poll(items, count, 0) == 0)
        if (!while_waiting(timeout)) return errno = EINTR, -1;
    return next_poll(items, count, timeout);
}

/* libzmq keeps connections in sets that are ordered by address, and malloc's addresses depend on
 * what else the process has loaded. These replace C++'s new and delete, so that a later object
 * always has a higher address. */

void *new_object(size_t size) __asm__("_Znwm");
void *new_object_or_null(size_t size, void *tag) __asm__("_ZnwmRKSt9nothrow_t");
void delete_object(void *object) __asm__("_ZdlPv");
void delete_sized_object(void *object, size_t size) __asm__("_ZdlPvm");

void *new_object(size_t size) {
    static _Alignas(64) char heap[64 << 20];
    static size_t used;
    return heap + __atomic_fetch_add(&used, (size / 64 + 1) * 64, __ATOMIC_RELAXED);
}

void *new_object_or_null(size_t size, void *tag) { return new_object(size); }
void delete_object(void *object) {}
void delete_sized_object(void *object, size_t size) {}
