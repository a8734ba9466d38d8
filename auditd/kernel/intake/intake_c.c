/* A probe's `record`. intake_py.py is the specification. */
#include "../module.h"

#include <pthread.h>
#include <structmember.h>

#define BARE 48
#define TAGGED 200
#define MAX_ID 256
#define RECORDED 0

typedef struct {
    PyObject_HEAD
    PyObject *inbox; /* it holds plain data alone, so it is in no cycle */
    PyObject *append; /* a ring's method, or None, so it is in none either */
    Py_ssize_t room;
    unsigned long thread, generation; /* of the last caller */
} Intake;

/* A server may fork without telling Python. */
static unsigned long generation = 1;
static void note_fork(void) { generation++; }

static int prepare(void) { return pthread_atfork(NULL, NULL, note_fork) ? (PyErr_NoMemory(), -1) : 0; }

static PyObject *enter(Intake *self, PyObject *message, PyObject *id, PyObject *window) {
    return PyObject_CallMethod((PyObject *)self, "_enter", "OOOi", message, id, window, RECORDED);
}

static int parse(PyObject *const *args, Py_ssize_t count, PyObject *keywords, PyObject *given[3]) {
    static const char *names[] = {"message", "id", "window"};
    int valid = count <= 3;
    for (Py_ssize_t i = 0; valid && i < count; i++) given[i] = args[i];
    for (Py_ssize_t k = 0; valid && keywords && k < PyTuple_GET_SIZE(keywords); k++) {
        int i = 2;
        while (i >= 0 && PyUnicode_CompareWithASCIIString(PyTuple_GET_ITEM(keywords, k), names[i]))
            i--;
        if ((valid = i >= 0 && !given[i])) given[i] = args[count + k];
    }
    if (valid && given[0]) return 0;
    PyErr_SetString(PyExc_TypeError, "the arguments are record(message, id=None, window=None)");
    return -1;
}

static PyObject *Intake_record(Intake *self, PyObject *const *args, Py_ssize_t count,
                               PyObject *keywords) {
    PyObject *given[3] = {NULL};
    if (parse(args, count, keywords, given) < 0) return NULL;
    unsigned long thread = (unsigned long)pthread_self();
    if (thread != self->thread || generation != self->generation) {
        self->thread = thread, self->generation = generation;
        PyObject *noted = PyObject_CallMethod((PyObject *)self, "_note_caller", NULL);
        if (!noted) return NULL;
        Py_DECREF(noted);
    }
    PyObject *message = given[0], *id = given[1] ? given[1] : Py_None;
    PyObject *window = given[2] ? given[2] : Py_None;
    int unusual = window != Py_None && !PyLong_CheckExact(window);
    if (window != Py_None && !unusual) PyLong_AsLongLongAndOverflow(window, &unusual);
    if (unusual || !PyBytes_CheckExact(message) ||
        !(id == Py_None || (PyUnicode_CheckExact(id) && PyUnicode_GET_LENGTH(id) <= MAX_ID)))
        return enter(self, message, id, window);
    if (self->append && self->append != Py_None) {
        PyObject *append = Py_NewRef(self->append), *passed[] = {message, id, window};
        PyObject *taken = PyObject_Vectorcall(append, passed, 3, NULL);
        Py_DECREF(append);
        if (!taken) return NULL;
        int refused = taken != Py_True;
        Py_DECREF(taken);
        return refused ? enter(self, message, id, window) : Py_NewRef(Py_None);
    }
    if (!self->inbox) return PyErr_Format(PyExc_AttributeError, "_inbox");

    int bare = id == Py_None && window == Py_None;
    PyObject *counts = PyLong_FromLong(RECORDED); /* a small integer, which cannot fail */
    PyObject *entry = bare ? Py_NewRef(message) : PyTuple_Pack(4, message, id, window, counts);
    Py_DECREF(counts);
    int status = entry ? PyList_Append(self->inbox, entry) : -1;
    Py_XDECREF(entry);
    if (status < 0) return NULL;
    self->room -= PyBytes_GET_SIZE(message) + (bare ? BARE : TAGGED);
    if (self->room < 0) return PyObject_CallMethod((PyObject *)self, "_make_room", NULL);
    Py_RETURN_NONE;
}

static void Intake_dealloc(Intake *self) {
    Py_XDECREF(self->inbox);
    Py_XDECREF(self->append);
    free_instance(self);
}

static PyMethodDef Intake_methods[] = {
    {"record", (PyCFunction)(void (*)(void))Intake_record, METH_FASTCALL | METH_KEYWORDS,
     "record($self, /, message, id=None, window=None)\n--\n\n"
     "Count one message. `id` names it in findings; `window` labels it in a windowed flow."},
    {NULL},
};

static PyMemberDef Intake_members[] = {
    {"_inbox", T_OBJECT_EX, offsetof(Intake, inbox)},
    {"_append", T_OBJECT, offsetof(Intake, append)},
    {"_room", T_PYSSIZET, offsetof(Intake, room)},
    {NULL},
};

static const PyTypeObject IntakeType = {
    .tp_name = "auditd.kernel.intake.intake_c.Intake",
    .tp_basicsize = sizeof(Intake),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)Intake_dealloc,
    .tp_methods = Intake_methods,
    .tp_members = Intake_members,
};

KERNEL_MODULE(intake_c, .types = {&IntakeType}, .prepare = prepare)
