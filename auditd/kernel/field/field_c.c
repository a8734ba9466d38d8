/* Residues and running products. field_py.py is the specification. */
#include "field.h"

#define MAX_SIZE 0xffffffffu
#define LANES 4

typedef struct {
    PyObject_HEAD
    u128 r;
    field f;
} Field;

/* Factors go in without conversion to Montgomery form, so each leaves a stray 1/R. `drift` counts
 * those, and reading the value takes them out. */
typedef struct {
    u128 value;
    u64 drift;
} running;

typedef struct {
    PyObject_HEAD
    Field *field;
    running part[2]; /* numerator, denominator */
    long long count, zeros;
} Product;

/* Reading messages */

static inline u128 append_bytes(const field *f, u128 x, int framed, const void *data, size_t n) {
    PyThreadState *released = n >= NOGIL_MIN_BYTES ? PyEval_SaveThread() : NULL;
    x = field_append(f, x, framed ? n : 0, n ? data : "", n);
    if (released) PyEval_RestoreThread(released);
    return x;
}

static int append_frame(const field *f, PyObject *frame, int framed, u128 *x, size_t *size) {
    if (PyBytes_CheckExact(frame)) {
        *x = append_bytes(f, *x, framed, PyBytes_AS_STRING(frame), PyBytes_GET_SIZE(frame));
        *size += PyBytes_GET_SIZE(frame);
        return 0;
    }
    if (PyUnicode_Check(frame)) {
        Py_ssize_t length;
        const char *text = PyUnicode_AsUTF8AndSize(frame, &length);
        if (!text) return -1;
        *x = append_bytes(f, *x, framed, text, length);
        *size += length;
        return 0;
    }
    if (!PyObject_CheckBuffer(frame)) {
        PyErr_Format(PyExc_TypeError,
                     "a message is bytes-like, a str or a list of those, not %.100s",
                     Py_TYPE(frame)->tp_name);
        return -1;
    }
    Py_buffer view;
    if (PyObject_GetBuffer(frame, &view, PyBUF_FULL_RO) < 0) return -1;
    int status = 0;
    if (PyBuffer_IsContiguous(&view, 'C')) {
        *x = append_bytes(f, *x, framed, view.buf, view.len);
        *size += view.len;
    } else {
        PyObject *copy = PyBytes_FromObject(frame);
        status = copy ? append_frame(f, copy, framed, x, size) : -1;
        Py_XDECREF(copy);
    }
    PyBuffer_Release(&view);
    return status;
}

static inline int read_message(const field *f, PyObject *message, u128 *x, size_t *size) {
    if (PyBytes_CheckExact(message) && (*size = PyBytes_GET_SIZE(message)) <= BLOCK_BYTES) {
        *x = field_residue(f, (const uint8_t *)PyBytes_AS_STRING(message), *size);
        return 0;
    }
    *x = 1;
    *size = 0;
    if (!PyList_Check(message) && !PyTuple_Check(message))
        return append_frame(f, message, 1, x, size);
    /* Another thread may change the list while a large frame is read. */
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(message); i++) {
        PyObject *frame = Py_NewRef(PySequence_Fast_GET_ITEM(message, i));
        int status = append_frame(f, frame, 1, x, size);
        Py_DECREF(frame);
        if (status < 0) return -1;
    }
    return 0;
}

static int get_residues(const field *f, PyObject *packed, Py_buffer *view) {
    if (PyObject_GetBuffer(packed, view, PyBUF_SIMPLE) < 0) return -1;
    int valid = view->len % RESIDUE_BYTES == 0;
    for (Py_ssize_t at = 0; valid && at < view->len; at += RESIDUE_BYTES)
        valid = load128((char *)view->buf + at) < f->p;
    if (valid) return 0;
    PyBuffer_Release(view);
    PyErr_SetString(PyExc_ValueError, "residues are 16 bytes each, and below the key's prime");
    return -1;
}

/* Field */

static PyObject *Field_new(PyTypeObject *type, PyObject *args, PyObject *kwargs) {
    static char *names[] = {"p", "r", "simd", NULL};
    u128 p, r;
    int simd = IFMA;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O&O&|i", names, u128_from_int, &p,
                                     u128_from_int, &r, &simd))
        return NULL;
    Field *self = (Field *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    if (field_init(&self->f, p, simd) < 0) {
        Py_DECREF(self);
        return NULL;
    }
    self->r = r % p;
    return (PyObject *)self;
}

static PyObject *Field_residue(Field *self, PyObject *message) {
    u128 x;
    size_t size;
    return read_message(&self->f, message, &x, &size) < 0 ? NULL : int_from_u128(x);
}

static PyObject *Field_reduce(Field *self, PyObject *data) {
    u128 x = 0;
    size_t size = 0;
    return append_frame(&self->f, data, 0, &x, &size) < 0 ? NULL : int_from_u128(x);
}

static PyObject *Field_digest(Field *self, PyObject *messages) {
    PyObject *all = PySequence_Tuple(messages), *result = NULL;
    if (!all) return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(all), i = 0;
    PyObject *residues = PyBytes_FromStringAndSize(NULL, count * RESIDUE_BYTES);
    PyObject *sizes = residues ? PyBytes_FromStringAndSize(NULL, count * 4) : NULL;
    for (; sizes && i < count; i++) {
        u128 x;
        size_t size;
        if (read_message(&self->f, PyTuple_GET_ITEM(all, i), &x, &size) < 0) break;
        uint32_t clamped = size > MAX_SIZE ? MAX_SIZE : (uint32_t)size;
        store128(PyBytes_AS_STRING(residues) + i * RESIDUE_BYTES, x);
        memcpy(PyBytes_AS_STRING(sizes) + i * 4, &clamped, 4);
    }
    if (sizes && i == count) result = PyTuple_Pack(2, residues, sizes);
    Py_XDECREF(residues);
    Py_XDECREF(sizes);
    Py_DECREF(all);
    return result;
}

static PyObject *Field_check(Field *self, PyObject *packed) {
    Py_buffer view;
    if (get_residues(&self->f, packed, &view) < 0) return NULL;
    PyBuffer_Release(&view);
    Py_RETURN_NONE;
}

static PyObject *Field_kernel(Field *self, void *closure) {
    return PyUnicode_FromString(self->f.simd == IFMA ? "c-ifma" : self->f.simd ? "c-avx2" : "c");
}

static PyMethodDef Field_methods[] = {
    {"residue", (PyCFunction)Field_residue, METH_O, NULL},
    {"reduce", (PyCFunction)Field_reduce, METH_O, NULL},
    {"digest", (PyCFunction)Field_digest, METH_O, NULL},
    {"check", (PyCFunction)Field_check, METH_O, NULL},
    {NULL},
};

static PyGetSetDef Field_getset[] = {{"kernel", (getter)Field_kernel}, {NULL}};

static const PyTypeObject FieldType = {
    .tp_name = "auditd.kernel.field.field_c.Field",
    .tp_basicsize = sizeof(Field),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Field_new,
    .tp_methods = Field_methods,
    .tp_getset = Field_getset,
};

/* Product. Its state changes only while the GIL is held, so threads lose no update. */

static int Product_init(Product *self, PyObject *args, PyObject *kwargs) {
    PyObject *given;
    if (!PyArg_ParseTuple(args, "O", &given)) return -1;
    if (Py_TYPE(given)->tp_new != Field_new) {
        PyErr_SetString(PyExc_TypeError, "a product needs a Field");
        return -1;
    }
    if (self->field) {
        PyErr_SetString(PyExc_TypeError, "a fingerprint keeps its key");
        return -1;
    }
    self->field = (Field *)Py_NewRef(given);
    self->part[0] = self->part[1] = (running){1, 0};
    return 0;
}

static void Product_dealloc(Product *self) {
    Py_XDECREF(self->field);
    free_instance(self);
}

static inline const field *field_of(Product *self) {
    if (self->field) return &self->field->f;
    PyErr_SetString(PyExc_TypeError, "the fingerprint has no key");
    return NULL;
}

static inline void multiply(Product *self, const field *f, u128 x, int divide) {
    u128 factor = field_add(f, x, self->field->r);
    running *part = &self->part[divide];
    self->count += divide ? -1 : 1;
    if (factor) {
        part->value = field_montmul(f, part->value, factor);
        part->drift++;
    } else {
        self->zeros += divide ? -1 : 1;
    }
}

static inline PyObject *apply_message(Product *self, PyObject *message, int divide) {
    const field *f = field_of(self);
    u128 x;
    size_t size;
    if (!f || read_message(f, message, &x, &size) < 0) return NULL;
    multiply(self, f, x, divide);
    Py_RETURN_NONE;
}

static PyObject *apply_residues(Product *self, PyObject *packed, int divide) {
    const field *f = field_of(self);
    Py_buffer view;
    if (!f || get_residues(f, packed, &view) < 0) return NULL;
    /* One product would have each multiplication wait for the last. */
    u128 lanes[LANES] = {1, 1, 1, 1};
    Py_ssize_t count = view.len / RESIDUE_BYTES, i = 0, zeros = 0;
    for (; count >= 4 * LANES && i + LANES <= count; i += LANES) {
        for (int k = 0; k < LANES; k++) {
            u128 factor = field_add(f, load128((char *)view.buf + (i + k) * RESIDUE_BYTES), self->field->r);
            if (factor) lanes[k] = field_montmul(f, lanes[k], factor);
            else zeros++;
        }
    }
    running *part = &self->part[divide];
    for (int k = 0; i && k < LANES; k++, part->drift++) part->value = field_montmul(f, part->value, lanes[k]);
    part->drift += i - zeros;
    self->count += divide ? -i : i;
    self->zeros += divide ? -zeros : zeros;
    for (; i < count; i++) multiply(self, f, load128((char *)view.buf + i * RESIDUE_BYTES), divide);
    PyBuffer_Release(&view);
    Py_RETURN_NONE;
}

__attribute__((flatten)) static PyObject *Product_add(Product *self, PyObject *m) {
    return apply_message(self, m, 0);
}
static PyObject *Product_remove(Product *self, PyObject *m) { return apply_message(self, m, 1); }
static PyObject *Product_add_residues(Product *self, PyObject *packed) {
    return apply_residues(self, packed, 0);
}
static PyObject *Product_remove_residues(Product *self, PyObject *packed) {
    return apply_residues(self, packed, 1);
}

static PyObject *Product_state(Product *self, PyObject *unused) {
    const field *f = field_of(self);
    if (!f) return NULL;
    u128 plain[2];
    for (int i = 0; i < 2; i++)
        plain[i] = field_mul(f, self->part[i].value, field_pow(f, f->power[0], self->part[i].drift));
    return Py_BuildValue("NNLL", int_from_u128(plain[0]), int_from_u128(plain[1]), self->count,
                         self->zeros);
}

static PyObject *Product_merge(Product *self, PyObject *args) {
    const field *f = field_of(self);
    u128 factor[2];
    long long count, zeros;
    if (!f || !PyArg_ParseTuple(args, "O&O&LL", u128_from_int, &factor[0], u128_from_int,
                                &factor[1], &count, &zeros))
        return NULL;
    if (__builtin_add_overflow(self->count, count, &count) ||
        __builtin_add_overflow(self->zeros, zeros, &zeros) || count > LLONG_MAX / 2 ||
        count < LLONG_MIN / 2 || zeros > LLONG_MAX / 2 || zeros < LLONG_MIN / 2) {
        PyErr_SetString(PyExc_OverflowError, "a fingerprint counts up to 2**62 messages");
        return NULL;
    }
    for (int i = 0; i < 2; i++)
        self->part[i].value = field_mul(f, self->part[i].value, factor[i] % f->p);
    self->count = count;
    self->zeros = zeros;
    Py_RETURN_NONE;
}

static PyObject *Product_count(Product *self, void *closure) {
    return PyLong_FromLongLong(self->count);
}

static PyObject *Product_init_subclass(PyObject *subclass, PyTypeObject *product,
                                       PyObject *const *args, size_t count, PyObject *keywords);

static PyMethodDef Product_methods[] = {
    {"add", (PyCFunction)Product_add, METH_O, "Multiply one message in."},
    {"remove", (PyCFunction)Product_remove, METH_O, "Divide one message out."},
    {"add_residues", (PyCFunction)Product_add_residues, METH_O, "Multiply packed residues in."},
    {"remove_residues", (PyCFunction)Product_remove_residues, METH_O,
     "Divide packed residues out."},
    {"_state", (PyCFunction)Product_state, METH_NOARGS, NULL},
    {"_merge", (PyCFunction)Product_merge, METH_VARARGS, NULL},
    {"__init_subclass__", (PyCFunction)(void (*)(void))Product_init_subclass,
     METH_METHOD | METH_FASTCALL | METH_KEYWORDS | METH_CLASS, NULL},
    {NULL},
};

/* CPython's fastest call of a C method needs the object to be of the method's own type, so a
 * direct subclass gets an `add` of its own. */
static PyObject *Product_init_subclass(PyObject *subclass, PyTypeObject *product,
                                       PyObject *const *args, size_t count, PyObject *keywords) {
    PyTypeObject *type = (PyTypeObject *)subclass;
    if (PyTuple_GET_ITEM(type->tp_mro, 1) == (PyObject *)product &&
        !PyDict_GetItemString(type->tp_dict, "add")) {
        PyObject *add = PyDescr_NewMethod(type, &Product_methods[0]);
        int status = add ? PyObject_SetAttrString(subclass, "add", add) : -1;
        Py_XDECREF(add);
        if (status < 0) return NULL;
    }
    /* Later bases, such as Generic, have hooks of their own. */
    PyObject *rest = PyObject_CallFunctionObjArgs((PyObject *)&PySuper_Type, product, type, NULL);
    PyObject *hook = rest ? PyObject_GetAttrString(rest, "__init_subclass__") : NULL;
    PyObject *result = hook ? PyObject_Vectorcall(hook, args, count, keywords) : NULL;
    Py_XDECREF(rest);
    Py_XDECREF(hook);
    return result;
}

static PyGetSetDef Product_getset[] = {
    {"count", (getter)Product_count, NULL, "Messages added, less messages removed."}, {NULL}};

static const PyTypeObject ProductType = {
    .tp_name = "auditd.kernel.field.field_c.Product",
    .tp_basicsize = sizeof(Product),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_init = (initproc)Product_init,
    .tp_dealloc = (destructor)Product_dealloc,
    .tp_methods = Product_methods,
    .tp_getset = Product_getset,
};

KERNEL_MODULE(field_c, .types = {&FieldType, &ProductType})
