/* A REQ makes a blocking send before it has heard that its only peer has left. libzmq writes the
 * delimiter, then finds the peer gone, and drops the request without waiting. */
#define _GNU_SOURCE
#include <stdio.h>
#include <zmq.h>

#include "turns.h"

static int while_waiting(int timeout) { return puts("waits"), 0; }

int main(void) {
    prepare_turns();
    void *context = zmq_ctx_new();
    void *client = zmq_socket(context, ZMQ_REQ), *server = zmq_socket(context, ZMQ_REP);
    await_threads();
    zmq_bind(client, "inproc://service");
    zmq_connect(server, "inproc://service");
    zmq_poll(&(zmq_pollitem_t){client, 0, ZMQ_POLLOUT, 0}, 1, 0);
    zmq_disconnect(server, "inproc://service");
    deaf = 1;
    printf("sent %d\n", zmq_send(client, "request", 7, 0));
}
