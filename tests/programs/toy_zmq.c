/* Stands in for libzmq where that cannot be built, as musl-gcc has no C++. All of its sockets share
 * one queue of short messages. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "toy_zmq.h"

enum { ROOM = 16 };

static message queue[ROOM];
static unsigned sent, received;

void zmq_version(int *major, int *minor, int *patch) { *major = 4, *minor = *patch = 0; }
void *zmq_socket(void *context, int type) { return calloc(1, 64); }
int zmq_close(void *socket) { return 0; }
int zmq_bind(void *socket, const char *endpoint) { return 0; }
int zmq_connect(void *socket, const char *endpoint) { return 0; }
int zmq_msg_init(message *m) { return m->size = 0; }
int zmq_msg_close(message *m) { return 0; }
int zmq_msg_more(const message *m) { return 0; }
void *zmq_msg_data(message *m) { return m->data; }
size_t zmq_msg_size(const message *m) { return m->size; }

int zmq_send(void *socket, const void *data, size_t size, int flags) {
    message *m = &queue[sent++ % ROOM];
    memcpy(m->data, data, size);
    return m->size = size;
}

int zmq_msg_recv(message *m, void *socket, int flags) {
    if (received == sent) return errno = EAGAIN, -1;
    *m = queue[received++ % ROOM];
    return m->size;
}
