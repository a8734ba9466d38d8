/* A library with a fault that the differential test must find. It tries each send without waiting
 * before it makes the program's own call. That looks harmless, but a failed try changes a REQ. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <zmq.h>

int zmq_send(void *socket, const void *data, size_t size, int flags) {
    __typeof__(zmq_send) *send = dlsym(RTLD_NEXT, "zmq_send");
    if (flags) return send(socket, data, size, flags);
    int result = send(socket, data, size, ZMQ_DONTWAIT);
    return result < 0 && errno == EAGAIN ? send(socket, data, size, 0) : result;
}
