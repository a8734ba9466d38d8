/* Encoding and peeling of the rateless sketch. sketch_py.py is the specification. */
#include "../siphash.h"

#include <math.h>

#define CELL_BYTES 32
#define MAX_CELLS (1 << 21)
/* A residue takes about 100 ns, so this many are worth the cost of handing the GIL over. */
#define NOGIL_MIN_RESIDUES 512

typedef struct {
    u128 sum;
    u64 count, check;
} cell;

/* A place in a residue's sequence of cells. */
typedef struct {
    u64 index, state;
} walk;

static inline cell load_cell(const char *from) {
    cell c = {.sum = load128(from + 8)};
    memcpy(&c.count, from, 8);
    memcpy(&c.check, from + 24, 8);
    return c;
}

static inline void store_cell(char *to, cell c) {
    memcpy(to, &c.count, 8);
    store128(to + 8, c.sum);
    memcpy(to + 24, &c.check, 8);
}

static inline cell plus(u128 p, cell a, cell b) {
    /* p is below 2^127, so the top bit tells of a borrow. A branch here is a coin toss. */
    u128 sum = a.sum + b.sum - p;
    return (cell){sum + (p & (u128)((__int128)sum >> 127)), a.count + b.count, a.check + b.check};
}

static inline cell negated(u128 p, cell c) {
    return (cell){c.sum ? p - c.sum : 0, -c.count, -c.check};
}

static inline int is_empty(cell c) { return !(c.sum | c.count | c.check); }

/* No product here feeds a sum, so a fused multiply-add cannot change the result. */
static inline void step(walk *w) {
    u64 z = w->state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    double uniform = (double)(int64_t)(((z ^ z >> 31) >> 11) + 1) * 0x1p-53;
    w->index += (int64_t)(((double)(int64_t)w->index + 1.5) * (1 / sqrt(uniform) - 1)) + 1;
}

static PyObject *refuse(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

static int check_cells(u128 p, const Py_buffer *view) {
    int valid = view->len % CELL_BYTES == 0;
    for (Py_ssize_t at = 0; valid && at < view->len; at += CELL_BYTES)
        valid = load_cell((char *)view->buf + at).sum < p;
    if (!valid) refuse("cells are 32 bytes each, with a sum below the key's prime");
    return valid;
}

/* Encoding */

static int spread(u128 p, u128 secret, const Py_buffer *packed, int remove, u64 start, u64 stop,
                  char *cells) {
    if (packed->len % RESIDUE_BYTES) return 0;
    for (Py_ssize_t at = 0; at < packed->len; at += RESIDUE_BYTES) {
        u128 x = load128((char *)packed->buf + at);
        if (x >= p) return 0;
        u128 hashed = siphash(secret, x);
        cell share = {x, 1, (u64)hashed};
        if (remove) share = negated(p, share);
        for (walk w = {0, (u64)(hashed >> 64)}; w.index < stop; step(&w)) {
            if (w.index < start) continue;
            char *place = cells + (w.index - start) * CELL_BYTES;
            store_cell(place, plus(p, load_cell(place), share));
        }
    }
    return 1;
}

static PyObject *encode(PyObject *module, PyObject *args) {
    u128 p, secret;
    Py_buffer added, removed;
    Py_ssize_t start, stop;
    if (!PyArg_ParseTuple(args, "O&O&y*y*nn", u128_from_int, &p, u128_from_int, &secret, &added,
                          &removed, &start, &stop))
        return NULL;
    PyObject *result = 0 <= start && start <= stop && stop <= MAX_CELLS
                           ? PyBytes_FromStringAndSize(NULL, (stop - start) * CELL_BYTES)
                           : refuse("no such range of cells");
    if (result) {
        char *cells = PyBytes_AS_STRING(result);
        int large = added.len + removed.len >= NOGIL_MIN_RESIDUES * RESIDUE_BYTES;
        PyThreadState *released = large ? PyEval_SaveThread() : NULL;
        memset(cells, 0, (stop - start) * CELL_BYTES);
        int valid = spread(p, secret, &added, 0, start, stop, cells) &&
                    spread(p, secret, &removed, 1, start, stop, cells);
        if (released) PyEval_RestoreThread(released);
        if (!valid) {
            Py_DECREF(result);
            result = refuse("residues are 16 bytes each, and below the key's prime");
        }
    }
    PyBuffer_Release(&added);
    PyBuffer_Release(&removed);
    return result;
}

static PyObject *merge(PyObject *module, PyObject *args) {
    u128 p;
    Py_buffer a, b;
    int subtract;
    if (!PyArg_ParseTuple(args, "O&y*y*p", u128_from_int, &p, &a, &b, &subtract)) return NULL;
    PyObject *result = NULL;
    if (check_cells(p, &a) && check_cells(p, &b))
        result = a.len == b.len ? PyBytes_FromStringAndSize(NULL, a.len)
                                : refuse("the two runs of cells differ in length");
    for (Py_ssize_t at = 0; result && at < a.len; at += CELL_BYTES) {
        cell left = load_cell((char *)a.buf + at), right = load_cell((char *)b.buf + at);
        if (subtract) right = negated(p, right);
        store_cell(PyBytes_AS_STRING(result) + at, plus(p, left, right));
    }
    PyBuffer_Release(&a);
    PyBuffer_Release(&b);
    return result;
}

/* Peeling. Each cell is peeled at most once, so no array needs more entries than there are cells. */

typedef struct {
    u128 x;
    cell undo; /* adding this takes every copy of x out of a cell */
    walk next;
} item;

enum { UNTESTED = 1, SPENT = 2 };

typedef struct {
    PyObject_HEAD
    u128 secret;
    size_t size, capacity, open, untested, found;
    int broken;
    cell *cells;
    uint8_t *marks;
    uint32_t *stack; /* the untested cells */
    item *heap;      /* the residues found, by the next cell that each is in */
    field f;
} Peeler;

/* 1/c mod p, or 0 where there is none. It is (1 + kp) / c for the k below c that makes the division
 * exact, so Euclid's algorithm runs on numbers no larger than c, which is nearly always tiny. */
static u128 small_inverse(u128 p, u64 c) {
    u128 quotient = p / c;
    u64 remainder = (u64)(p - quotient * c), a = c, b = remainder, k = 0, next = 1;
    int negative = 1;
    for (; b; negative = !negative) {
        u64 rest = a % b, grown = k + a / b * next;
        a = b, b = rest, k = next, next = grown;
    }
    if (a != 1) return 0;
    if (!negative) k = c - k;
    return k * quotient + (1 + (u128)k * remainder) / c;
}

static void take_out(Peeler *self, item *it) {
    for (; it->next.index < self->size; step(&it->next)) {
        size_t i = it->next.index;
        cell before = self->cells[i];
        self->cells[i] = plus(self->f.p, before, it->undo);
        self->open += is_empty(before) - is_empty(self->cells[i]);
        if (self->marks[i] & SPENT) self->broken = 1;
        if (!(self->marks[i] & UNTESTED)) self->stack[self->untested++] = (uint32_t)i;
        self->marks[i] |= UNTESTED;
    }
}

static void peel(Peeler *self, size_t index) {
    const field *f = &self->f;
    cell c = self->cells[index], positive = c.count >> 63 ? negated(f->p, c) : c;
    if (!c.count) return;
    u128 x = positive.sum;
    if (positive.count != 1) {
        u128 inverse = small_inverse(f->p, positive.count);
        if (!inverse) return;
        x = field_mul(f, x, inverse);
    }
    u128 hashed = siphash(self->secret, x);
    if (c.count * (u64)hashed != c.check) return;
    item it = {x, negated(f->p, c), {0, (u64)(hashed >> 64)}};
    take_out(self, &it);
    if (!is_empty(self->cells[index])) self->broken = 1;
    if (self->broken) return;
    self->marks[index] |= SPENT;
    size_t at = self->found++;
    for (; at && self->heap[(at - 1) / 2].next.index > it.next.index; at = (at - 1) / 2)
        self->heap[at] = self->heap[(at - 1) / 2];
    self->heap[at] = it;
}

/* Takes the residues already found out of the new cells. */
static void catch_up(Peeler *self) {
    item *heap = self->heap;
    while (self->found && heap[0].next.index < self->size) {
        item it = heap[0];
        take_out(self, &it);
        size_t at = 0;
        for (size_t child; (child = 2 * at + 1) < self->found; at = child) {
            child += child + 1 < self->found && heap[child + 1].next.index < heap[child].next.index;
            if (heap[child].next.index >= it.next.index) break;
            heap[at] = heap[child];
        }
        heap[at] = it;
    }
}

static int reserve(Peeler *self, size_t size) {
    if (size > MAX_CELLS) {
        PyErr_Format(PyExc_ValueError, "a sketch has at most %d cells", MAX_CELLS);
        return 0;
    }
    if (size <= self->capacity) return 1;
    size_t capacity = Py_MIN(Py_MAX(size, 2 * self->capacity), MAX_CELLS);
    void *grown;
#define GROW(array)                                                                            \
    if (!(grown = PyMem_Realloc(array, capacity * sizeof *array))) return PyErr_NoMemory(), 0; \
    array = grown
    GROW(self->cells);
    GROW(self->marks);
    GROW(self->stack);
    GROW(self->heap);
#undef GROW
    self->capacity = capacity;
    return 1;
}

static PyObject *Peeler_extend(Peeler *self, PyObject *cells) {
    if (!self->f.p) return PyErr_Format(PyExc_TypeError, "the decoder has no key");
    Py_buffer view;
    if (PyObject_GetBuffer(cells, &view, PyBUF_SIMPLE) < 0) return NULL;
    int valid = check_cells(self->f.p, &view) && reserve(self, self->size + view.len / CELL_BYTES);
    for (Py_ssize_t at = 0; valid && at < view.len; at += CELL_BYTES) {
        size_t i = self->size++;
        self->cells[i] = load_cell((char *)view.buf + at);
        self->open += !is_empty(self->cells[i]);
        self->marks[i] = UNTESTED;
        self->stack[self->untested++] = (uint32_t)i;
    }
    PyBuffer_Release(&view);
    if (!valid) return NULL;
    catch_up(self);
    /* Last in, first out: the crowded first cells wait at the bottom while the others peel. */
    while (self->untested && !self->broken) {
        size_t i = self->stack[--self->untested];
        self->marks[i] &= ~UNTESTED;
        peel(self, i);
    }
    if (self->broken) return refuse("the cells contradict each other: they are not of one multiset");
    Py_RETURN_NONE;
}

static PyObject *Peeler_difference(Peeler *self, PyObject *unused) {
    PyObject *result = PyDict_New();
    for (size_t i = 0; result && i < self->found; i++) {
        PyObject *x = int_from_u128(self->heap[i].x);
        PyObject *copies = x ? PyLong_FromLongLong((int64_t)-self->heap[i].undo.count) : NULL;
        if (!copies || PyDict_SetItem(result, x, copies) < 0) Py_CLEAR(result);
        Py_XDECREF(x);
        Py_XDECREF(copies);
    }
    return result;
}

static PyObject *Peeler_cells(Peeler *self, void *closure) { return PyLong_FromSize_t(self->size); }

static PyObject *Peeler_done(Peeler *self, void *closure) {
    return PyBool_FromLong(self->size && !self->open && !self->broken);
}

static int Peeler_init(Peeler *self, PyObject *args, PyObject *kwargs) {
    u128 p;
    if (self->f.p) {
        PyErr_SetString(PyExc_TypeError, "a decoder keeps its key");
        return -1;
    }
    if (!PyArg_ParseTuple(args, "O&O&", u128_from_int, &p, u128_from_int, &self->secret)) return -1;
    return field_init(&self->f, p, 0);
}

static void Peeler_dealloc(Peeler *self) {
    PyMem_Free(self->cells);
    PyMem_Free(self->marks);
    PyMem_Free(self->stack);
    PyMem_Free(self->heap);
    free_instance(self);
}

static PyMethodDef Peeler_methods[] = {
    {"extend", (PyCFunction)Peeler_extend, METH_O, "Take the next cells, and peel."},
    {"difference", (PyCFunction)Peeler_difference, METH_NOARGS,
     "Residue to signed copies. Until `done`, it is only the part found so far."},
    {NULL},
};

static PyGetSetDef Peeler_getset[] = {
    {"cells", (getter)Peeler_cells, NULL, "How many cells it has been given."},
    {"done", (getter)Peeler_done, NULL, "Whether the residues found explain every cell."},
    {NULL},
};

static const PyTypeObject PeelerType = {
    .tp_name = "auditd.kernel.sketch.sketch_c.Peeler",
    .tp_basicsize = sizeof(Peeler),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_init = (initproc)Peeler_init,
    .tp_dealloc = (destructor)Peeler_dealloc,
    .tp_methods = Peeler_methods,
    .tp_getset = Peeler_getset,
};

static PyMethodDef functions[] = {
    {"encode", encode, METH_VARARGS, NULL},
    {"merge", merge, METH_VARARGS, NULL},
    {NULL},
};

KERNEL_MODULE(sketch_c, .functions = functions, .types = {&PeelerType},
              .constants = {CONSTANT(CELL_BYTES), CONSTANT(MAX_CELLS)})
