/* What a program needs to call toy_zmq.c. */
#include <stddef.h>

enum { PULL = 7, PUSH };

typedef struct {
    size_t size;
    char data[56];
} message;

void *zmq_socket(void *context, int type);
int zmq_close(void *socket);
int zmq_bind(void *socket, const char *endpoint);
int zmq_connect(void *socket, const char *endpoint);
int zmq_send(void *socket, const void *data, size_t size, int flags);
int zmq_msg_recv(message *m, void *socket, int flags);
