/* Writing and parsing the entries of a ring. ring_py.py is the specification. */
#include "../module.h"

#include <pthread.h>
#include <structmember.h>

#include "ring.h"

typedef struct {
    PyObject_HEAD
    ring ring;
    u64 due, generation;
} Writer;

/* A child has none of its parent's mappings, even if Python was not told of the fork. */
static u64 generation;
static void note_fork(void) { generation++; }
static int prepare(void) { return pthread_atfork(NULL, NULL, note_fork) ? (PyErr_NoMemory(), -1) : 0; }

static inline ring *ring_of(Writer *self) {
    if (self->generation != generation) self->ring = (ring){0}, self->generation = generation;
    return &self->ring;
}

/* Returns the position, 0 if it was not written, or -1 with an exception. */
static inline int64_t append(Writer *self, int kind, PyObject *message, PyObject *id,
                             PyObject *window) {
    ring *r = ring_of(self);
    ring_entry entry = {.time = ring_now(), .kind = kind, .frames = 1};
    if (entry.time >= self->due) return 0;
    if (PyBytes_CheckExact(message) && id == Py_None && window == Py_None) {
        u64 position = ring_append(r, kind, entry.time, NULL, 0, 0, PyBytes_AS_STRING(message),
                                   PyBytes_GET_SIZE(message));
        if (position) return (int64_t)position;
    }
    PyObject **frames = &message;
    u64 size = RING_ENTRY;
    if (PyList_Check(message)) {
        frames = ((PyListObject *)message)->ob_item;
        entry.frames = (u32)PyList_GET_SIZE(message);
    }
    for (u32 i = 0; i < entry.frames; i++) {
        if (!PyBytes_Check(frames[i])) return PyErr_SetString(PyExc_TypeError, "a frame is bytes"), -1;
        size += 4 + PyBytes_GET_SIZE(frames[i]);
    }
    const char *text = NULL;
    Py_ssize_t length = 0;
    if (id != Py_None) {
        if (!PyUnicode_Check(id)) return PyErr_SetString(PyExc_TypeError, "an id is a str"), -1;
        if (!(text = PyUnicode_AsUTF8AndSize(id, &length))) return PyErr_Clear(), 0;
        if (length > RING_MAX_ID) return 0;
        entry.flags |= HAS_ID, entry.id_size = (uint16_t)length, size += length;
    }
    long long label = 0;
    if (window != Py_None) {
        if (!PyLong_Check(window)) return PyErr_SetString(PyExc_TypeError, "a window is an int"), -1;
        if ((label = PyLong_AsLongLong(window)) == -1 && PyErr_Occurred()) return -1;
        entry.flags |= HAS_WINDOW, size += 8;
    }
    if (!ring_begin(r, size, entry)) return 0;
    if (window != Py_None) ring_put(r, &label, 8);
    if (text) ring_put(r, text, length);
    for (u32 i = 0; i < entry.frames; i++) {
        u32 frame_size = (u32)PyBytes_GET_SIZE(frames[i]);
        ring_put(r, &frame_size, 4);
        ring_put(r, PyBytes_AS_STRING(frames[i]), frame_size);
    }
    return (int64_t)ring_publish(r, size);
}

static int arguments(Py_ssize_t given, Py_ssize_t wanted) {
    if (given != wanted) PyErr_Format(PyExc_TypeError, "expected %zd arguments", wanted);
    return given == wanted;
}

static PyObject *Writer_record(Writer *self, PyObject *const *args, Py_ssize_t count) {
    int64_t position = arguments(count, 3) ? append(self, MESSAGE, args[0], args[1], args[2]) : -1;
    return position < 0 ? NULL : Py_NewRef(position ? Py_True : Py_False);
}

static int kind_of(PyObject *number, long least, long most) {
    long kind = PyLong_AsLong(number);
    if (kind >= least && kind <= most) return (int)kind;
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "that is another kind of entry");
    return 0;
}

static PyObject *Writer_append(Writer *self, PyObject *const *args, Py_ssize_t count) {
    int kind = arguments(count, 4) ? kind_of(args[0], MESSAGE, WAITING) : 0;
    int64_t position = kind ? append(self, kind, args[1], args[2], args[3]) : -1;
    return position < 0 ? NULL : PyLong_FromLongLong(position);
}

static PyObject *Writer_end_send(Writer *self, PyObject *const *args, Py_ssize_t count) {
    int kind = arguments(count, 2) ? kind_of(args[0], CONFIRM, DOUBT) : 0;
    u64 position = kind ? PyLong_AsUnsignedLongLong(args[1]) : 0;
    if (PyErr_Occurred()) return NULL;
    if (position) ring_end_send(ring_of(self), kind, ring_now(), position);
    Py_RETURN_NONE;
}

static PyObject *Writer_attach(Writer *self, PyObject *args) {
    int fd;
    if (!PyArg_ParseTuple(args, "i", &fd)) return NULL;
    ring_detach(ring_of(self));
    return ring_attach(&self->ring, fd) < 0 ? PyErr_SetFromErrno(PyExc_OSError) : Py_NewRef(Py_None);
}

static PyObject *Writer_detach(Writer *self, PyObject *unused) {
    ring_detach(ring_of(self));
    Py_RETURN_NONE;
}

static PyObject *Writer_add_region(Writer *self, PyObject *args) {
    int fd;
    unsigned long long capacity;
    ring *r = ring_of(self);
    if (!PyArg_ParseTuple(args, "iK", &fd, &capacity)) return NULL;
    if (!r->header || r->regions == RING_MAX_REGIONS || !capacity || capacity % 8)
        return PyErr_Format(PyExc_ValueError, "the ring takes no such region");
    return ring_add_region(r, fd, capacity) < 0 ? PyErr_SetFromErrno(PyExc_OSError)
                                                : Py_NewRef(Py_None);
}

static PyObject *Writer_renew(Writer *self, PyObject *args) {
    unsigned long long nanoseconds;
    if (!PyArg_ParseTuple(args, "K", &nanoseconds)) return NULL;
    if (ring_of(self)->header) ring_catch_faults();
    self->due = ring_now() + nanoseconds;
    Py_RETURN_NONE;
}

static int in_header(Py_ssize_t offset, Py_ssize_t size) {
    if (offset >= 0 && size >= 0 && offset <= RING_HEADER - size) return 1;
    PyErr_SetString(PyExc_ValueError, "that is outside the header");
    return 0;
}

static PyObject *Writer_read(Writer *self, PyObject *args) {
    Py_ssize_t offset, size;
    if (!PyArg_ParseTuple(args, "nn", &offset, &size) || !in_header(offset, size)) return NULL;
    PyObject *data = PyBytes_FromStringAndSize(NULL, size);
    if (!data) return NULL;
    ring *r = ring_of(self);
    ring_enter(r);
    if (r->header) memcpy(PyBytes_AS_STRING(data), r->header + offset, size);
    else memset(PyBytes_AS_STRING(data), 0, size);
    ring_leave();
    return data;
}

static PyObject *Writer_write(Writer *self, PyObject *args) {
    Py_ssize_t offset, size;
    const char *data;
    if (!PyArg_ParseTuple(args, "ny#", &offset, &data, &size) || !in_header(offset, size)) return NULL;
    ring *r = ring_of(self);
    if (!r->header) Py_RETURN_NONE;
    u64 word;
    ring_enter(r);
    if (size == 8 && offset % 8 == 0) memcpy(&word, data, 8), ring_store(r, offset, word);
    else memcpy(r->header + offset, data, size);
    ring_leave();
    Py_RETURN_NONE;
}

static PyObject *Writer_usable(Writer *self, void *closure) {
    return PyBool_FromLong(ring_of(self)->region && !self->ring.broken);
}

static PyObject *Writer_overdue(Writer *self, void *closure) {
    return PyBool_FromLong(ring_now() >= self->due);
}

static void Writer_dealloc(Writer *self) {
    ring_detach(ring_of(self));
    free_instance(self);
}

#define FAST(function) (PyCFunction)(void (*)(void))function, METH_FASTCALL

static PyMethodDef Writer_methods[] = {
    {"record", FAST(Writer_record)},
    {"append", FAST(Writer_append)},
    {"end_send", FAST(Writer_end_send)},
    {"attach", (PyCFunction)Writer_attach, METH_VARARGS},
    {"detach", (PyCFunction)Writer_detach, METH_NOARGS},
    {"add_region", (PyCFunction)Writer_add_region, METH_VARARGS},
    {"renew", (PyCFunction)Writer_renew, METH_VARARGS},
    {"read", (PyCFunction)Writer_read, METH_VARARGS},
    {"write", (PyCFunction)Writer_write, METH_VARARGS},
    {NULL},
};

#define FIELD(name) {#name, T_ULONGLONG, offsetof(Writer, ring.name), READONLY}

static PyMemberDef Writer_members[] = {
    FIELD(head), FIELD(capacity), FIELD(file_size), FIELD(regions), {NULL}};

static PyGetSetDef Writer_getset[] = {
    {"usable", (getter)Writer_usable}, {"overdue", (getter)Writer_overdue}, {NULL}};

static const PyTypeObject WriterType = {
    .tp_name = "auditd.kernel.ring.ring_c.Writer",
    .tp_basicsize = sizeof(Writer),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)Writer_dealloc,
    .tp_methods = Writer_methods,
    .tp_members = Writer_members,
    .tp_getset = Writer_getset,
};

/* Parsing */

static inline u32 word_at(const u8 *data) {
    u32 word;
    memcpy(&word, data, 4);
    return word;
}

static int well_formed(const ring_entry *e, const u8 *data, u64 position) {
    if ((u32)position + ring_sum(data, ring_padded(e->size)) - e->check != e->check) return 0;
    if (e->kind < MESSAGE || e->kind > DOUBT || e->flags > (HAS_ID | HAS_WINDOW)) return 0;
    if (e->id_size > (e->flags & HAS_ID ? RING_MAX_ID : 0)) return 0;
    if (e->kind >= CONFIRM && !(e->flags & HAS_WINDOW)) return 0;
    u64 at = RING_ENTRY + (e->flags & HAS_WINDOW ? 8 : 0) + e->id_size;
    for (u32 i = 0; i < e->frames; i++) {
        if (at + 4 > e->size) return 0;
        at += 4 + (u64)word_at(data + at);
    }
    return at == e->size;
}

static PyObject *frames_at(const u8 *at, u32 count) {
    if (count == 1) return PyBytes_FromStringAndSize((const char *)at + 4, word_at(at));
    PyObject *frames = PyList_New(count);
    for (u32 i = 0; frames && i < count; at += 4 + word_at(at), i++) {
        PyObject *frame = frames_at(at, 1);
        if (frame) PyList_SET_ITEM(frames, i, frame);
        else Py_CLEAR(frames);
    }
    return frames;
}

/* A message with its id and window. `last` ends the tuple; NULL is for a plain message. */
static PyObject *message_of(const ring_entry *e, const u8 *data, PyObject *last) {
    const u8 *id = data + RING_ENTRY + (e->flags & HAS_WINDOW ? 8 : 0);
    PyObject *frames = frames_at(id + e->id_size, e->frames);
    if (!frames || !(e->flags || last)) return frames;
    long long label = 0;
    if (e->flags & HAS_WINDOW) memcpy(&label, data + RING_ENTRY, 8);
    PyObject *name = e->flags & HAS_ID
                         ? PyUnicode_DecodeUTF8((const char *)id, e->id_size, "backslashreplace")
                         : Py_NewRef(Py_None);
    PyObject *window = e->flags & HAS_WINDOW ? PyLong_FromLongLong(label) : Py_NewRef(Py_None);
    PyObject *plain = PyLong_FromLong(0);
    PyObject *whole = name && window ? PyTuple_Pack(4, frames, name, window, last ? last : plain) : NULL;
    Py_DECREF(frames), Py_XDECREF(name), Py_XDECREF(window), Py_DECREF(plain);
    return whole;
}

static int append_new(PyObject *list, PyObject *item) {
    int status = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

static int open_send(PyObject *sends, const ring_entry *e, const u8 *data, u64 position) {
    PyObject *last = Py_BuildValue("KO", (unsigned long long)e->time,
                                   e->kind == WAITING ? Py_True : Py_False);
    PyObject *send = last ? message_of(e, data, last) : NULL;
    PyObject *key = send ? PyLong_FromUnsignedLongLong(position) : NULL;
    int status = key ? PyDict_SetItem(sends, key, send) : -1;
    Py_XDECREF(last), Py_XDECREF(send), Py_XDECREF(key);
    return status;
}

static int end_send(PyObject *sends, PyObject *entries, const ring_entry *e, const u8 *data) {
    unsigned long long position;
    memcpy(&position, data + RING_ENTRY, 8);
    PyObject *send = PyObject_CallMethod(sends, "pop", "KO", position, Py_None), *raw, *id, *window, *last;
    if (!send) return -1;
    int status = 0;
    if (send != Py_None && e->kind != CANCEL) {
        if (!PyArg_UnpackTuple(send, "a send", 4, 4, &raw, &id, &window, &last)) status = -1;
        else if (e->kind == CONFIRM && id == Py_None && window == Py_None) status = PyList_Append(entries, raw);
        else status = append_new(entries, Py_BuildValue("OOOi", raw, id, window, e->kind == DOUBT ? 2 : 0));
    }
    Py_DECREF(send);
    return status;
}

/* Most sends are confirmed by the next entry, and so need no place among the open ones. */
static int confirmed_next(const ring_entry *e, const u8 *data, u64 left, u64 position, ring_entry *next) {
    u64 size = ring_padded(e->size), send;
    if (left < size + RING_OUTCOME) return 0;
    memcpy(next, data + size, sizeof *next);
    memcpy(&send, data + size + RING_ENTRY, 8);
    return next->kind == CONFIRM && next->size == RING_OUTCOME && send == position &&
           well_formed(next, data + size, position + size);
}

static PyObject *parse(PyObject *module, PyObject *args) {
    Py_buffer view;
    unsigned long long position, span, first = 0, last = 0;
    Py_ssize_t limit, at = 0;
    PyObject *sends;
    if (!PyArg_ParseTuple(args, "y*KKnO!", &view, &position, &span, &limit, &PyDict_Type, &sends))
        return NULL;
    PyObject *entries = PyList_New(0);
    int damaged = 0, status = entries ? 0 : -1;
    for (Py_ssize_t count = 0; !status && count < limit && view.len - at >= RING_ENTRY; count++) {
        const u8 *data = (const u8 *)view.buf + at;
        ring_entry e;
        memcpy(&e, data, sizeof e);
        if (e.size >= RING_ENTRY && ring_padded(e.size) > (u64)(view.len - at)) break;
        if ((damaged = e.size < RING_ENTRY || !well_formed(&e, data, position + at))) break;
        if (!count) first = e.time;
        if (e.time > first && e.time - first > span) break;
        if (e.time > last) last = e.time;
        ring_entry next;
        if (e.kind == SENDING && count + 1 < limit && confirmed_next(&e, data, view.len - at, position + at, &next) &&
            !(next.time > first && next.time - first > span)) {
            status = append_new(entries, message_of(&e, data, NULL));
            if (next.time > last) last = next.time;
            at += RING_OUTCOME, count++;
        } else if (e.kind >= CONFIRM) {
            status = end_send(sends, entries, &e, data);
        } else if (e.kind >= SENDING) {
            status = open_send(sends, &e, data, position + at);
        } else {
            PyObject *kind = e.kind == MESSAGE ? NULL : PyLong_FromLong(e.kind - MESSAGE);
            status = append_new(entries, message_of(&e, data, kind));
            Py_XDECREF(kind);
        }
        at += ring_padded(e.size);
    }
    PyBuffer_Release(&view);
    if (status) return Py_XDECREF(entries), NULL;
    return Py_BuildValue("NnKKO", entries, at, first, last, damaged ? Py_True : Py_False);
}

static PyMethodDef functions[] = {{"parse", parse, METH_VARARGS}, {NULL}};

KERNEL_MODULE(ring_c, .functions = functions, .types = {&WriterType}, .prepare = prepare)
