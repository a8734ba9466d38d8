/* Cutting text into records. lines_py.py is the specification. */
#include "../field/field.h"

typedef struct {
    const uint8_t *at, *end;
    int exact;
    const uint8_t *record;
    size_t length;
} cursor;

static cursor start(PyObject *text, int exact) {
    const uint8_t *at = (const uint8_t *)PyBytes_AS_STRING(text);
    return (cursor){at, at + PyBytes_GET_SIZE(text), exact};
}

static inline int next_record(cursor *c) {
    while (c->at < c->end) {
        const uint8_t *from = c->at, *to = memchr(from, '\n', c->end - from);
        c->at = to ? to + 1 : c->end;
        if (!to || c->exact) to = c->at;
        const uint8_t *ink = from;
        if (!c->exact) {
            if (to - from >= 3 && !memcmp(from, "\xef\xbb\xbf", 3)) ink = from += 3;
            while (to > from && to[-1] == '\r') to--;
            while (ink < to && (*ink == ' ' || *ink == '\t' || *ink == '\r')) ink++;
        }
        c->record = from;
        c->length = to - from;
        if (ink < to) return 1;
    }
    return 0;
}

/* A byte-wide total lets the compiler count 16 bytes at a time. bytes.count takes them singly. */
static size_t count_newlines(const uint8_t *at, const uint8_t *end) {
    size_t count = 0;
    for (; end - at >= 240; at += 240) {
        uint8_t some = 0;
        for (int i = 0; i < 240; i++) some += at[i] == '\n';
        count += some;
    }
    while (at < end) count += *at++ == '\n';
    return count;
}

static PyObject *records(PyObject *module, PyObject *args) {
    PyObject *text;
    int exact;
    if (!PyArg_ParseTuple(args, "Sp", &text, &exact)) return NULL;
    PyObject *list = PyList_New(0);
    for (cursor c = start(text, exact); list && next_record(&c);) {
        PyObject *record = PyBytes_FromStringAndSize((const char *)c.record, c.length);
        if (!record || PyList_Append(list, record) < 0) Py_CLEAR(list);
        Py_XDECREF(record);
    }
    return list;
}

static PyObject *digest(PyObject *module, PyObject *args) {
    u128 p;
    PyObject *text;
    int exact;
    field f = {0};
    if (!PyArg_ParseTuple(args, "O&Sp", u128_from_int, &p, &text, &exact)) return NULL;
    if (field_init(&f, p, 0) < 0) return NULL;
    cursor c = start(text, exact);
    PyObject *packed =
        PyBytes_FromStringAndSize(NULL, (count_newlines(c.at, c.end) + 1) * RESIDUE_BYTES);
    if (!packed) return NULL;
    char *out = PyBytes_AS_STRING(packed);
    PyThreadState *released = c.end - c.at >= NOGIL_MIN_BYTES ? PyEval_SaveThread() : NULL;
    for (; next_record(&c); out += RESIDUE_BYTES)
        store128(out, field_residue(&f, c.record, c.length));
    if (released) PyEval_RestoreThread(released);
    return _PyBytes_Resize(&packed, out - PyBytes_AS_STRING(packed)) < 0 ? NULL : packed;
}

static PyObject *horner(PyObject *module, PyObject *args) {
    u128 p, base, value;
    PyObject *packed;
    field f = {0};
    if (!PyArg_ParseTuple(args, "O&O&O&S", u128_from_int, &p, u128_from_int, &base, u128_from_int,
                          &value, &packed))
        return NULL;
    if (field_init(&f, p, 0) < 0) return NULL;
    base = field_montmul(&f, base, f.r_squared);
    for (Py_ssize_t at = 0; at + RESIDUE_BYTES <= PyBytes_GET_SIZE(packed); at += RESIDUE_BYTES)
        value = field_add(&f, field_montmul(&f, value, base), load128(PyBytes_AS_STRING(packed) + at));
    return int_from_u128(value);
}

static PyObject *newlines(PyObject *module, PyObject *args) {
    PyObject *text;
    if (!PyArg_ParseTuple(args, "S", &text)) return NULL;
    cursor c = start(text, 1);
    return PyLong_FromSize_t(count_newlines(c.at, c.end));
}

static PyMethodDef functions[] = {
    {"records", records, METH_VARARGS, NULL},
    {"digest", digest, METH_VARARGS, NULL},
    {"horner", horner, METH_VARARGS, NULL},
    {"newlines", newlines, METH_VARARGS, NULL},
    {NULL},
};

KERNEL_MODULE(lines_c, .functions = functions)
