/* Notes the connections that libzmq makes and accepts, once the peer has spoken ZMTP. `watch` pairs
 * them, and so learns of peers that it cannot see. A port check is no peer. */
#include "preload.h"

#include <dlfcn.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

enum { MAX_FDS = 1 << 16, GREETING = 0xff };
enum { ACCEPTED = 1, DIALLED };

typedef union {
    struct sockaddr any;
    struct sockaddr_in ip; /* the port is in the same place for IPv6 */
    struct sockaddr_un local;
    struct sockaddr_storage room;
} address;

/* glibc declares an address argument as a union of pointers, and musl as a plain pointer. */
#ifdef __GLIBC__
#define PLAIN_ADDRESS(argument) (argument).__sockaddr__
#else
#define __SOCKADDR_ARG struct sockaddr *
#define __CONST_SOCKADDR_ARG const struct sockaddr *
#define PLAIN_ADDRESS(argument) (argument)
#endif

static __typeof__(accept) *real_accept;
static __typeof__(accept4) *real_accept4;
static __typeof__(connect) *real_connect;
static __typeof__(recv) *real_recv;

/* How each of libzmq's connections began, until its first bytes come. */
static uint8_t silent[MAX_FDS];

void find_peer_calls(void) {
    real_accept = dlsym(RTLD_NEXT, "accept");
    real_accept4 = dlsym(RTLD_NEXT, "accept4");
    real_connect = dlsym(RTLD_NEXT, "connect");
    real_recv = dlsym(RTLD_NEXT, "recv");
}

static int is_ip(const address *a) { return a->any.sa_family == AF_INET || a->any.sa_family == AF_INET6; }

/* "accept-tcp" or "answer-tcp" with the bound port and the other, or the same for ipc with the peer's
 * process id and the bound path. */
static void note_greeting(int fd, int how) {
    address ends[2] = {0};
    socklen_t sizes[2] = {sizeof *ends, sizeof *ends}, size = sizeof(struct ucred);
    struct ucred peer;
    char name[64];
    const char *verb = how == ACCEPTED ? "accept" : "answer";
    if (getsockname(fd, &ends[0].any, &sizes[0]) < 0) return;
    if (getpeername(fd, &ends[1].any, &sizes[1]) < 0) return; /* it has gone already */
    const address *bound = &ends[how != ACCEPTED], *other = &ends[how == ACCEPTED];
    if (is_ip(bound)) {
        snprintf(name, sizeof name, "%s-tcp %d %d", verb, ntohs(bound->ip.sin_port), ntohs(other->ip.sin_port));
        note_event(NULL, exact_time(), name, "", 0);
    } else if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0) {
        snprintf(name, sizeof name, "%s-ipc %d", verb, (int)peer.pid);
        size = sizes[how != ACCEPTED] - offsetof(struct sockaddr_un, sun_path);
        note_event(NULL, exact_time(), name, bound->local.sun_path, size);
    }
}

static void note_dialled(int fd, const struct sockaddr *to) {
    address own = {0};
    socklen_t size = sizeof own;
    char name[64];
    if (getsockname(fd, &own.any, &size) < 0 || !is_ip(&own)) return;
    int port = ntohs(((const struct sockaddr_in *)to)->sin_port);
    snprintf(name, sizeof name, "dial %d %d", port, ntohs(own.ip.sin_port));
    note_event(NULL, exact_time(), name, "", 0);
}

static int accepted(int fd, const void *caller) {
    if (fd < 0 || !settings.watching || !in_library(caller)) return fd;
    if (fd < MAX_FDS) STORE(silent[fd], ACCEPTED);
    else KEEPING_ERRNO(note_greeting(fd, ACCEPTED));
    return fd;
}

EXPORT int accept(int fd, __SOCKADDR_ARG peer, socklen_t *size) {
    start_once();
    return accepted(real_accept(fd, peer, size), CALLER);
}

EXPORT int accept4(int fd, __SOCKADDR_ARG peer, socklen_t *size, int flags) {
    start_once();
    return accepted(real_accept4(fd, peer, size, flags), CALLER);
}

EXPORT int connect(int fd, __CONST_SOCKADDR_ARG to, socklen_t size) {
    start_once();
    int result = real_connect(fd, to, size);
    if (settings.watching && (result == 0 || errno == EINPROGRESS) && in_library(CALLER)) {
        if (fd < MAX_FDS) STORE(silent[fd], DIALLED);
        KEEPING_ERRNO(note_dialled(fd, PLAIN_ADDRESS(to)));
    }
    return result;
}

EXPORT ssize_t recv(int fd, void *buffer, size_t size, int flags) {
    start_once();
    ssize_t result = real_recv(fd, buffer, size, flags);
    int how = result > 0 && fd < MAX_FDS ? LOAD(silent[fd]) : 0;
    if (how && in_library(CALLER)) {
        STORE(silent[fd], 0);
        if (*(uint8_t *)buffer == GREETING) KEEPING_ERRNO(note_greeting(fd, how));
    }
    return result;
}
