/* Prints what each call returns, so that a run under the library can be held to one without. It also
 * prints how many messages went through each part. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>
#include <zmq.h>

enum { THREADS = 4, EACH = 3000 };

static void show(const char *call, long result) {
    printf("%s = %ld, errno %d\n", call, result, result < 0 || errno == EDOM ? errno : 0);
}
#define SHOW(call) (errno = EDOM, show(#call, (long)(call)))

static void *context;

static void *open_socket(int type, const char *endpoint, int bind) {
    void *socket = zmq_socket(context, type);
    (bind ? zmq_bind : zmq_connect)(socket, endpoint);
    return socket;
}

static void set(void *socket, int option, int value) { zmq_setsockopt(socket, option, &value, sizeof value); }
static void on_alarm(int number) {}

static void results(void) {
    char small[4] = "", large[300] = "";
    zmq_msg_t message;
    void *push = open_socket(ZMQ_PUSH, "inproc://results", 1);
    SHOW(open("/dev/null", O_RDONLY));
    SHOW(zmq_send(push, "x", 1, ZMQ_DONTWAIT));
    SHOW(zmq_send(push, "x", 1, ZMQ_DONTWAIT | ZMQ_SNDMORE));
    set(push, ZMQ_SNDTIMEO, 20);
    SHOW(zmq_send(push, "x", 1, 0));
    SHOW(zmq_recv(push, small, 4, 0));
    SHOW(zmq_send(NULL, "x", 1, 0));
    SHOW(zmq_send(push, small, -1, 0));
    SHOW(zmq_send(push, small, -1, ZMQ_SNDMORE));
    SHOW(zmq_close(NULL));
    SHOW(zmq_bind(push, "nonsense"));
    SHOW(zmq_setsockopt(push, ZMQ_SUBSCRIBE, "", 0));
    SHOW(zmq_socket(context, 999) ? 0 : -1);
    void *pull = open_socket(ZMQ_PULL, "inproc://results", 0);
    SHOW(zmq_recv(pull, small, 4, ZMQ_DONTWAIT));
    SHOW(zmq_poll(&(zmq_pollitem_t){pull, 0, ZMQ_POLLIN, 0}, 1, 1));
    SHOW(zmq_poll(NULL, 0, 0));

    SHOW(zmq_send(push, "too long for it", 15, 0));
    SHOW(zmq_recv(pull, small, 3, 0));
    puts(small);
    SHOW(zmq_send_const(push, NULL, 0, 0));
    SHOW(zmq_recv(pull, NULL, 0, 0));
    SHOW(zmq_send(push, "first", 5, ZMQ_SNDMORE));
    zmq_msg_init_size(&message, 200);
    memset(zmq_msg_data(&message), 'm', 200);
    SHOW(zmq_sendmsg(push, &message, 0));
    SHOW(zmq_msg_size(&message));
    SHOW(zmq_recvmsg(pull, &message, 0));
    SHOW(zmq_msg_more(&message));
    SHOW(zmq_recv(pull, large, sizeof large, 0));
    puts(large);
    SHOW(zmq_msg_send(&message, push, 0));
    SHOW(zmq_msg_recv(&message, pull, 0));
    zmq_msg_close(&message);

    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 20000}, {0, 20000}}, NULL);
    SHOW(zmq_recv(pull, small, 4, 0));
    setitimer(ITIMER_REAL, &(struct itimerval){{0}}, NULL);
    SHOW(zmq_close(push));
    SHOW(zmq_close(pull));
}

/* The queue is short, so most sends wait. */
static void *send_some(void *number) {
    void *push = zmq_socket(context, ZMQ_PUSH);
    set(push, ZMQ_SNDHWM, 10);
    zmq_connect(push, "inproc://threads");
    for (long n = 0; n < EACH; n++) {
        if (n % 3 == 0) zmq_send(push, &number, sizeof number, ZMQ_SNDMORE);
        if (zmq_send(push, (long[40]){(long)number, n}, 16 + n % 300, 0) < 0) abort();
    }
    zmq_close(push);
    return NULL;
}

static void threads(void) {
    pthread_t senders[THREADS];
    void *pull = zmq_socket(context, ZMQ_PULL);
    set(pull, ZMQ_RCVHWM, 10);
    zmq_bind(pull, "inproc://threads");
    for (long i = 0; i < THREADS; i++) pthread_create(&senders[i], NULL, send_some, (void *)i);
    long sum = 0, frame[2];
    for (int whole = 0; whole < THREADS * EACH;)
        if (zmq_recv(pull, frame, sizeof frame, 0) > 8) sum += frame[1], whole++;
    for (int i = 0; i < THREADS; i++) pthread_join(senders[i], NULL);
    printf("sum %ld\n", sum);
    zmq_close(pull);
}

static void talk_to_itself(void) {
    char byte;
    context = zmq_ctx_new();
    void *a = open_socket(ZMQ_PAIR, "inproc://own", 1), *b = open_socket(ZMQ_PAIR, "inproc://own", 0);
    SHOW(zmq_send(a, "c", 1, 0));
    SHOW(zmq_recv(b, &byte, 1, 0));
    zmq_close(a), zmq_close(b), zmq_ctx_term(context);
    fflush(stdout);
}

int main(int argc, char **argv) {
    int status;
    if (argc > 1) return talk_to_itself(), 7;
    context = zmq_ctx_new();
    results();
    threads();
    SHOW(zmq_ctx_term(context));
    fflush(stdout);
    if (!fork()) {
        talk_to_itself();
        execv(argv[0], (char *[]){argv[0], "again", NULL});
    }
    wait(&status);
    printf("status %d\n", WEXITSTATUS(status));
    talk_to_itself();
}
