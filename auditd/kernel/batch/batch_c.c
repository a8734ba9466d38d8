/* Reading and sorting a batch of messages. batch_py.py is the specification. */
#include "../module.h"

#include <dlfcn.h>
#include <errno.h>

/* Receiving. pyzmq owns the socket, and this calls the libzmq that pyzmq has loaded. */

enum { DONTWAIT = 1 };

typedef struct {
    _Alignas(16) unsigned char bytes[64]; /* its size since libzmq 4.2, and less before */
} zmq_msg;

typedef struct {
    int (*init)(zmq_msg *), (*close)(zmq_msg *), (*more)(const zmq_msg *);
    int (*recv)(zmq_msg *, void *, int);
    void *(*data)(zmq_msg *);
    size_t (*size)(const zmq_msg *);
} libzmq;

/* A live socket starts with a pointer into its own library, and a process may hold several. The
 * library's handle is never closed, so that the functions stay. */
__attribute__((no_sanitize("address"))) static int find_functions(void *handle, libzmq *zmq) {
    Dl_info owner, found;
    void *library = dladdr(*(void **)handle, &owner) ? dlopen(owner.dli_fname, RTLD_LAZY | RTLD_NOLOAD) : NULL;
#define FIND(name) (zmq->name = dlsym(library, "zmq_msg_" #name))
    return library && FIND(init) && FIND(close) && FIND(more) && FIND(recv) && FIND(data) &&
           FIND(size) && dladdr(zmq->recv, &found) && found.dli_fbase == owner.dli_fbase;
}

/* NULL if libzmq is linked into pyzmq with its names hidden. pyzmq has only one copy, so the first
 * socket speaks for all. */
static const libzmq *library_of(void *handle) {
    static libzmq zmq;
    static enum { UNKNOWN, FOUND, HIDDEN } state;
    if (__atomic_load_n(&state, __ATOMIC_ACQUIRE) == UNKNOWN)
        __atomic_store_n(&state, find_functions(handle, &zmq) ? FOUND : HIDDEN, __ATOMIC_RELEASE);
    return state == FOUND ? &zmq : NULL;
}

static inline int next_frame(const libzmq *zmq, void *handle, zmq_msg *frame) {
    int got;
    while ((got = zmq->recv(frame, handle, DONTWAIT)) < 0 && errno == EINTR) {}
    return got >= 0;
}

static inline PyObject *bytes_of(const libzmq *zmq, zmq_msg *frame, size_t size) {
    return PyBytes_FromStringAndSize(zmq->data(frame), size);
}

/* Takes the reference to `item`, which may be NULL after an error. */
static inline int append(PyObject *list, PyObject *item) {
    int status = list && item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

/* A list of bytes is in no cycle, so the collector need not visit the many that wait. */
static inline PyObject *untracked(PyObject *frames) {
    if (frames) PyObject_GC_UnTrack(frames);
    return frames;
}

/* The message that starts with this frame. libzmq gives all of its frames, or none. */
static PyObject *whole_message(const libzmq *zmq, void *handle, zmq_msg *frame, size_t limit,
                               size_t *size) {
    PyObject *first = bytes_of(zmq, frame, *size = zmq->size(frame));
    if (!zmq->more(frame)) return first;
    PyObject *frames = PyList_New(0);
    if (append(frames, first) < 0) Py_CLEAR(frames);
    while (zmq->more(frame) && next_frame(zmq, handle, frame)) {
        size_t length = zmq->size(frame);
        *size += length ? length : 1;
        if (frames && *size <= limit && append(frames, bytes_of(zmq, frame, length)) < 0)
            Py_CLEAR(frames);
    }
    return untracked(frames);
}

static PyObject *ask_twin(PyObject *args) {
    PyObject *twin = PyImport_ImportModule("auditd.kernel.batch.batch_py");
    PyObject *result = twin ? PyObject_CallMethod(twin, "receive", "O", args) : NULL;
    Py_XDECREF(twin);
    return result;
}

static PyObject *receive(PyObject *module, PyObject *args) {
    PyObject *socket;
    Py_ssize_t most, budget, limit;
    if (!PyArg_ParseTuple(args, "Onnn", &socket, &most, &budget, &limit)) return NULL;
    PyObject *address = PyObject_GetAttrString(socket, "underlying");
    void *handle = address ? PyLong_AsVoidPtr(address) : NULL;
    Py_XDECREF(address);
    if (PyErr_Occurred()) return NULL;
    const libzmq *zmq = handle ? library_of(handle) : NULL; /* a closed socket has no handle */
    if (!zmq) return ask_twin(args);

    PyObject *messages = PyList_New(0);
    size_t total = 0, size = 0;
    int error = 0;
    zmq_msg frame;
    zmq->init(&frame);
    while (messages && PyList_GET_SIZE(messages) < most) {
        if (!next_frame(zmq, handle, &frame)) {
            error = errno;
            break;
        }
        if (append(messages, whole_message(zmq, handle, &frame, limit, &size)) < 0) Py_CLEAR(messages);
        if ((Py_ssize_t)(total += size) > budget) break;
    }
    zmq->close(&frame);
    if (error && error != EAGAIN && !PyList_GET_SIZE(messages)) {
        Py_DECREF(messages);
        return ask_twin(args); /* which meets the same error, and raises it as pyzmq does */
    }
    return Py_BuildValue("NnnO", messages, total, size, error == EAGAIN ? Py_True : Py_False);
}

/* Sorting. Nothing here runs Python code or lets the GIL go, but for the collector. */

static int bound(PyObject *given, void *out) {
    if (given != Py_None) *(Py_ssize_t *)out = PyNumber_AsSsize_t(given, NULL);
    return !PyErr_Occurred();
}

static PyObject *cut(PyObject *module, PyObject *args) {
    PyObject *given;
    Py_ssize_t start = 0, stop = PY_SSIZE_T_MAX;
    if (!PyArg_ParseTuple(args, "OO&O&", &given, bound, &start, bound, &stop)) return NULL;
    PyObject *all = PySequence_List(given);
    for (Py_ssize_t i = 0; all && i < PyList_GET_SIZE(all); i++) {
        PyObject *message = PyList_GET_ITEM(all, i), *part;
        Py_ssize_t from = start, to = stop, listed = PyList_Check(message);
        Py_ssize_t count = PySlice_AdjustIndices(listed ? PyList_GET_SIZE(message) : 1, &from, &to, 1);
        if (listed)
            part = PyList_GetSlice(message, from, from + count);
        else if ((part = PyList_New(count)) && count)
            PyList_SET_ITEM(part, 0, Py_NewRef(message));
        if (!part || PyList_SetItem(all, i, untracked(part)) < 0) Py_CLEAR(all);
    }
    return all;
}

static int starts_with(PyObject *message, PyObject *prefixes) {
    PyObject *first = !PyList_Check(message)       ? message
                      : PyList_GET_SIZE(message) ? PyList_GET_ITEM(message, 0)
                                                 : NULL;
    Py_ssize_t size = first ? PyBytes_Size(first) : 0;
    if (size < 0) return -1;
    for (Py_ssize_t k = 0; k < PyTuple_GET_SIZE(prefixes); k++) {
        PyObject *prefix = PyTuple_GET_ITEM(prefixes, k);
        Py_ssize_t length = PyBytes_Size(prefix);
        if (length <= 0) return length ? -1 : 1;
        if (length <= size && !memcmp(PyBytes_AS_STRING(first), PyBytes_AS_STRING(prefix), length))
            return 1;
    }
    return 0;
}

static PyObject *pick(PyObject *module, PyObject *args) {
    PyObject *given, *prefixes;
    if (!PyArg_ParseTuple(args, "OO!", &given, &PyTuple_Type, &prefixes)) return NULL;
    PyObject *all = PySequence_Fast(given, "messages come in a sequence");
    PyObject *picked = all ? PyBytes_FromStringAndSize(NULL, PySequence_Fast_GET_SIZE(all)) : NULL;
    for (Py_ssize_t i = 0; picked && i < PyBytes_GET_SIZE(picked); i++) {
        int starts = starts_with(PySequence_Fast_GET_ITEM(all, i), prefixes);
        if (starts < 0) Py_CLEAR(picked);
        else PyBytes_AS_STRING(picked)[i] = (char)starts;
    }
    Py_XDECREF(all);
    return picked;
}

static PyObject *keep(PyObject *module, PyObject *args) {
    const char *column, *picked;
    Py_ssize_t length, width, count, kept = 0;
    if (!PyArg_ParseTuple(args, "y#ny#", &column, &length, &width, &picked, &count)) return NULL;
    if (width < 1 || length % width || length / width != count)
        return PyErr_Format(PyExc_ValueError, "the columns of a batch differ in length");
    for (Py_ssize_t i = 0; i < count; i++) kept += picked[i] != 0;
    PyObject *cells = PyBytes_FromStringAndSize(NULL, kept * width);
    for (Py_ssize_t i = 0, at = 0; cells && i < count; i++)
        if (picked[i]) memcpy(PyBytes_AS_STRING(cells) + width * at++, column + width * i, width);
    return cells;
}

static PyObject *listed_frames(PyObject *module, PyObject *given) {
    PyObject *all = PySequence_Fast(given, "messages come in a sequence");
    if (!all) return NULL;
    Py_ssize_t frames = 0;
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(all); i++) {
        PyObject *message = PySequence_Fast_GET_ITEM(all, i);
        if (PyList_Check(message)) frames += PyList_GET_SIZE(message);
    }
    Py_DECREF(all);
    return PyLong_FromSsize_t(frames);
}

static PyMethodDef functions[] = {
    {"receive", receive, METH_VARARGS, NULL},
    {"cut", cut, METH_VARARGS, NULL},
    {"pick", pick, METH_VARARGS, NULL},
    {"keep", keep, METH_VARARGS, NULL},
    {"listed_frames", listed_frames, METH_O, NULL},
    {NULL},
};

KERNEL_MODULE(batch_c, .functions = functions)
