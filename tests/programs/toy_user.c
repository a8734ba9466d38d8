/* Passes three messages through toy_zmq.c, and then has a forked child do the same. It prints each
 * message that is received, and exits with 7. */
#include <dlfcn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "toy_zmq.h"

static void pass_messages(void) {
    message m;
    void *push = zmq_socket(NULL, PUSH), *pull = zmq_socket(NULL, PULL);
    zmq_bind(push, "inproc://toy");
    zmq_connect(pull, "inproc://toy");
    for (int n = 0; n < 3; n++) {
        char text[32];
        zmq_send(push, text, sprintf(text, "message %d", n), 0);
        int size = zmq_msg_recv(&m, pull, 0);
        printf("received %.*s\n", size, m.data);
    }
    zmq_close(push), zmq_close(pull);
    fflush(stdout);
}

int main(void) {
    if (dlerror()) puts("the loader has an error that is not this program's");
    pass_messages();
    if (!fork()) pass_messages(), _exit(0);
    wait(NULL);
    return 7;
}
