/* Carries a connection's bytes to libzmq, without the GIL. relay_py.py is the specification. */
#include "../module.h"

#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <unistd.h>

enum { CARRIED, COST, LIMIT, STOPS, FIELDS };
enum { BUFFER = 8 << 10, CHUNK = 128 << 10, SHORT = 16 << 10, GATHER_MS = 1, LOOK_AGAIN_MS = 2 };

#define ADD(field, amount) __atomic_fetch_add(&gauge[field], amount, __ATOMIC_RELAXED)

/* Negative if nothing has come, and 0 at the end. */
static ssize_t take(int fd, u8 *to, size_t size) {
    ssize_t got = read(fd, to, size);
    return got < 0 && errno != EAGAIN && errno != EINTR ? 0 : got;
}

static ssize_t give(int fd, const u8 *from, size_t size) {
    ssize_t sent = write(fd, from, size);
    return sent < 0 ? 0 : sent;
}

static bool run(int outer, int inner, int bell, int64_t *gauge, u8 *chunk) {
    u8 reply[BUFFER];
    ssize_t at = 0, end = 0, got;
    bool ended = false, mute = false, stopped = false, brief = false;
    for (;;) {
        int64_t room = __atomic_load_n(&gauge[LIMIT], __ATOMIC_RELAXED) - gauge[COST];
        bool full = room <= 0 && !ended, pending = at < end;
        if (full && !stopped) {
            ADD(STOPS, 1);
            give(bell, (const u8 *)"!", 1);
        }
        stopped = full;
        struct pollfd ends[2] = {
            {inner, POLLIN | (pending ? POLLOUT : 0), 0},
            {pending || ended || full ? -1 : outer, POLLIN, 0},
        };
        if (poll(ends, 2, full ? LOOK_AGAIN_MS : -1) < 0) {
            poll(NULL, 0, LOOK_AGAIN_MS);
            continue;
        }
        if (ends[0].revents & ~POLLOUT && (got = take(inner, reply, sizeof reply)) >= 0) {
            if (!got) return ended;
            mute = mute || give(outer, reply, got) < got;
        }
        if (ends[1].revents && brief && room > SHORT) poll(NULL, 0, GATHER_MS);
        size_t wanted = room > CHUNK ? CHUNK : room > BUFFER ? room : BUFFER;
        if (ends[1].revents && (got = take(outer, chunk, wanted)) >= 0) {
            ADD(CARRIED, got);
            ADD(COST, got > BUFFER ? got : BUFFER);
            at = 0, end = got, ended = !got, brief = got < SHORT;
            if (ended) shutdown(inner, SHUT_WR);
        }
        if (at < end) at += give(inner, chunk + at, end - at);
    }
}

static int descriptor(PyObject *socket, void *fd) {
    return (*(int *)fd = PyObject_AsFileDescriptor(socket)) >= 0;
}

static PyObject *carry(PyObject *module, PyObject *args) {
    int outer, inner, bell;
    Py_buffer gauge;
    if (!PyArg_ParseTuple(args, "O&O&iw*", descriptor, &outer, descriptor, &inner, &bell, &gauge))
        return NULL;
    PyObject *result = NULL;
    u8 *chunk = NULL;
    if (gauge.len != FIELDS * sizeof(int64_t) || (uintptr_t)gauge.buf % sizeof(int64_t)) {
        PyErr_SetString(PyExc_ValueError, "a gauge is four 64-bit numbers");
    } else if (!(chunk = PyMem_RawMalloc(CHUNK))) {
        PyErr_NoMemory();
    } else {
        bool ended;
        Py_BEGIN_ALLOW_THREADS
        ended = run(outer, inner, bell, gauge.buf, chunk);
        Py_END_ALLOW_THREADS
        result = PyBool_FromLong(ended);
    }
    PyMem_RawFree(chunk);
    PyBuffer_Release(&gauge);
    return result;
}

static PyMethodDef functions[] = {{"carry", carry, METH_VARARGS, NULL}, {NULL}};

KERNEL_MODULE(relay_c, .functions = functions)
