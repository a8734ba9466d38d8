/* The table of open and settled items. table_py.py is the specification. */
#include "table.h"

#include <math.h>

#define MAX_LEAD 0.1
#define MAX_BOUNDS 255
#define FEED 1024
/* How many messages ahead of the work the index is fetched into the cache. */
#define LOOKAHEAD 16

typedef struct __attribute__((packed)) {
    u8 residue[16];
    double first, last;
    u32 lost;
    int32_t excused;
    u8 seen[2], delivered;
} item_record;

typedef struct __attribute__((packed)) {
    u8 residue[16];
    double time;
    u32 size;
    u8 side, flags;
} copy_record;

typedef struct {
    PyObject_HEAD
    store s;
    double deadline, bounds[MAX_BOUNDS], latency_sum, latency_max, lead;
    size_t latency[MAX_BOUNDS + 1];
    int bound_count, bucket;
} Table;

/* The named tuples of records.py. */
static PyTypeObject *CopyType, *FactsType, *CountsType;

static int import_records(void) {
    PyObject *records = PyImport_ImportModule("auditd.kernel.records");
    int found = records && (CopyType = (PyTypeObject *)PyObject_GetAttrString(records, "Copy")) &&
                (FactsType = (PyTypeObject *)PyObject_GetAttrString(records, "Facts")) &&
                (CountsType = (PyTypeObject *)PyObject_GetAttrString(records, "Counts"));
    Py_XDECREF(records);
    return found ? 0 : -1;
}

/* Turns a new tuple into a named one, without the cost of its Python constructor. */
static PyObject *named(PyTypeObject *type, PyObject *fields) {
    PyObject *record = fields ? type->tp_alloc(type, PyTuple_GET_SIZE(fields)) : NULL;
    for (Py_ssize_t i = 0; record && i < PyTuple_GET_SIZE(fields); i++)
        PyTuple_SET_ITEM(record, i, Py_NewRef(PyTuple_GET_ITEM(fields, i)));
    Py_XDECREF(fields);
    return record;
}

static int zero_or_one(PyObject *number, void *out) {
    long value = PyLong_AsLong(number);
    if (value == 0 || value == 1) return *(int *)out = (int)value, 1;
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_IndexError, "expected 0 or 1");
    return 0;
}

static PyObject *invalid(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

static inline u32 read_residue(const store *s, const void *from, u64 residue[2]) {
    memcpy(residue, from, 16);
    return hash_of(s, residue);
}

static u32 find(const store *s, const void *packed, Py_ssize_t length) {
    u64 residue[2];
    if (length != 16) return NONE;
    u32 hash = read_residue(s, packed, residue);
    return slot_for(s, residue, hash)->item;
}

static PyObject *Table_new(PyTypeObject *type, PyObject *args, PyObject *kwargs) {
    Py_ssize_t max_settled;
    double deadline;
    PyObject *given;
    if (!PyArg_ParseTuple(args, "ndO", &max_settled, &deadline, &given)) return NULL;
    PyObject *bounds = PySequence_Tuple(given), *os = NULL, *salt = NULL;
    Table *self = bounds ? (Table *)type->tp_alloc(type, 0) : NULL;
    if (!self) goto done;
    if (max_settled < 0 || PyTuple_GET_SIZE(bounds) > MAX_BOUNDS) {
        invalid("a negative limit, or too many bounds");
        goto done;
    }
    self->s.max_settled = max_settled;
    self->deadline = deadline;
    self->bound_count = (int)PyTuple_GET_SIZE(bounds);
    for (int i = 0; i < self->bound_count; i++)
        self->bounds[i] = PyFloat_AsDouble(PyTuple_GET_ITEM(bounds, i));
    if (PyErr_Occurred() || !(os = PyImport_ImportModule("os")) ||
        !(salt = PyObject_CallMethod(os, "urandom", "i", 16)))
        goto done;
    if (PyBytes_Size(salt) == 16) memcpy(self->s.salt, PyBytes_AS_STRING(salt), 16);
    reserve(&self->s);
done:
    Py_XDECREF(bounds);
    Py_XDECREF(os);
    Py_XDECREF(salt);
    if (PyErr_Occurred()) Py_CLEAR(self);
    return (PyObject *)self;
}

static void Table_dealloc(Table *self) {
    store *s = &self->s;
    for (u32 number = 1; number < s->copy_pool.used; number++) Py_XDECREF(s->copies[number].detail);
    PyMem_RawFree(s->items);
    PyMem_RawFree(s->copies);
    PyMem_RawFree(s->slots);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Table_counts(Table *self, PyObject *unused) {
    store *s = &self->s;
    return named(CountsType, Py_BuildValue("(nn)(nn)nn", s->open[0].count, s->open[1].count,
                                           s->soft[0], s->soft[1], s->settled.count, s->held));
}

static PyObject *Table_lead(Table *self, PyObject *unused) { return PyFloat_FromDouble(self->lead); }

static inline void measure(Table *self, double latency) {
    if (!(latency >= -MAX_LEAD)) return;
    if (latency < 0) latency = 0;
    int at = self->bucket; /* neighbouring messages have like latencies */
    while (at > 0 && self->bounds[at - 1] >= latency) at--;
    while (at < self->bound_count && self->bounds[at] < latency) at++;
    self->latency[self->bucket = at]++;
    self->latency_sum += latency;
    if (latency > self->latency_max) self->latency_max = latency;
}

static PyObject *Table_add(Table *self, PyObject *args) {
    store *s = &self->s;
    const char *residues, *sizes, *soft;
    Py_ssize_t length, sizes_length, soft_length, delivered = 0;
    PyObject *details;
    double now;
    int side, flags;
    if (!PyArg_ParseTuple(args, "O&y#y#Oz#di", zero_or_one, &side, &residues, &length, &sizes,
                          &sizes_length, &details, &soft, &soft_length, &now, &flags))
        return NULL;
    Py_ssize_t count = length / 16;
    if (length % 16 || sizes_length != 4 * count || (soft && soft_length != count) ||
        (details != Py_None && (!PyList_Check(details) || PyList_GET_SIZE(details) != count)))
        return invalid("the columns of a batch differ in length");
    u32 hashes[LOOKAHEAD];
    self->lead = 0;
    for (Py_ssize_t i = -LOOKAHEAD; i < count; i++) {
        u64 residue[2];
        size_t turn = (size_t)i % LOOKAHEAD;
        u32 hash = i < 0 ? 0 : hashes[turn];
        if (i + LOOKAHEAD < count) {
            hashes[turn] = read_residue(s, residues + 16 * (i + LOOKAHEAD), residue);
            __builtin_prefetch(&s->slots[hashes[turn] & s->mask], 1);
        }
        if (i < 0) continue;
        if (reserve(s) < 0) return NULL;
        memcpy(residue, residues + 16 * i, 16);
        u32 number = unsettle(s, residue, hash, now);
        item *it = &s->items[number];
        if (it->state != OPEN && now - it->last > self->deadline) {
            it->first = now;
            it->seen[0] = it->seen[1] = 0;
        }
        it->last = now;
        it->seen[side] += it->seen[side] < 255;
        if (it->state == OPEN && s->copies[it->head].side != side) {
            const copy *other = &s->copies[it->head];
            if (!((flags | other->flags) & RETRACTION)) {
                it->delivered = 1;
                delivered++;
                if (!side && it->seen[0] == 1 && it->seen[1] == 1 && now - other->time > self->lead)
                    self->lead = now - other->time;
                if (flags & other->flags & TIMED)
                    measure(self, side ? now - other->time : other->time - now);
            }
            close_copy(s, it);
            settle(s, number);
        } else {
            u32 size;
            memcpy(&size, sizes + 4 * i, 4);
            open_copy(s, number, side, now, size, flags | (soft && soft[i] ? SOFT : 0),
                      details == Py_None ? NULL : PyList_GET_ITEM(details, i));
        }
    }
    return PyLong_FromSsize_t(delivered);
}

static PyObject *public_copy(const store *s, u32 number) {
    const copy *c = &s->copies[number];
    return named(CopyType,
                 Py_BuildValue("y#dIiO", (const char *)s->items[c->item].residue, (Py_ssize_t)16,
                               c->time, c->size, c->flags, c->detail ? c->detail : Py_None));
}

/* Lists the copies that follow `*last`, and moves it on. */
static PyObject *list_copies(store *s, int side, u32 *last, double until, Py_ssize_t limit) {
    PyObject *list = PyList_New(0);
    u32 number = *last ? s->copies[*last].newer : s->open[side].oldest;
    for (; list && number && limit-- > 0 && s->copies[number].time <= until;
         number = s->copies[number].newer) {
        PyObject *entry = public_copy(s, *last = number);
        if (!entry || PyList_Append(list, entry) < 0) Py_CLEAR(list);
        Py_XDECREF(entry);
    }
    return list;
}

static PyObject *Table_oldest(Table *self, PyObject *args) {
    int side;
    double until;
    Py_ssize_t limit;
    u32 last = NONE;
    if (!PyArg_ParseTuple(args, "O&dn", zero_or_one, &side, &until, &limit)) return NULL;
    return list_copies(&self->s, side, &last, until, limit);
}

static PyObject *Table_scan(Table *self, PyObject *args) {
    int side, cursor;
    double until;
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "O&O&dn", zero_or_one, &side, zero_or_one, &cursor, &until, &limit))
        return NULL;
    return list_copies(&self->s, side, &self->s.cursor[side][cursor], until, limit);
}

static PyObject *Table_rewind(Table *self, PyObject *args) {
    int side, cursor;
    if (!PyArg_ParseTuple(args, "O&O&", zero_or_one, &side, zero_or_one, &cursor)) return NULL;
    self->s.cursor[side][cursor] = NONE;
    Py_RETURN_NONE;
}

static PyObject *Table_head(Table *self, PyObject *args) {
    store *s = &self->s;
    const char *residue;
    Py_ssize_t length;
    int side;
    if (!PyArg_ParseTuple(args, "O&y#", zero_or_one, &side, &residue, &length)) return NULL;
    u32 number = find(s, residue, length);
    if (!number || s->items[number].state != OPEN || s->copies[s->items[number].head].side != side)
        Py_RETURN_NONE;
    return public_copy(s, s->items[number].head);
}

static PyObject *Table_facts(Table *self, PyObject *args) {
    const char *residue;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "y#", &residue, &length)) return NULL;
    u32 number = find(&self->s, residue, length);
    if (!number) return PyErr_Format(PyExc_KeyError, "no such item");
    const item *it = &self->s.items[number];
    return named(FactsType, Py_BuildValue("dIiiO", it->first, it->lost, it->excused, it->seen[0],
                                          it->delivered ? Py_True : Py_False));
}

static inline int64_t clamp(int64_t value, int64_t low, int64_t high) {
    return value < low ? low : value > high ? high : value;
}

static PyObject *Table_write_off(Table *self, PyObject *args) {
    store *s = &self->s;
    const char *residue;
    Py_ssize_t length;
    int lost, excused;
    if (!PyArg_ParseTuple(args, "y#ii", &residue, &length, &lost, &excused)) return NULL;
    u32 number = find(s, residue, length);
    if (!number || s->items[number].state != OPEN)
        return PyErr_Format(PyExc_KeyError, "no such copy");
    item *it = &s->items[number];
    close_copy(s, it);
    it->lost = (u32)clamp((int64_t)it->lost + lost, 0, UINT32_MAX);
    it->excused = (int32_t)clamp((int64_t)it->excused + excused, INT32_MIN, INT32_MAX);
    settle(s, number);
    Py_RETURN_NONE;
}

/* Packs the residues of the copies from `*next` on, and moves it past them. */
static PyObject *pack_residues(const store *s, int side, u32 *next, double until, size_t limit) {
    if (limit > s->open[side].count) limit = s->open[side].count;
    PyObject *packed = PyBytes_FromStringAndSize(NULL, 16 * limit);
    size_t count = 0;
    if (!packed) return NULL;
    for (u32 n; count < limit && (n = *next) && s->copies[n].time <= until;
         *next = s->copies[n].newer)
        memcpy(PyBytes_AS_STRING(packed) + 16 * count++, s->items[s->copies[n].item].residue, 16);
    _PyBytes_Resize(&packed, 16 * count);
    return packed;
}

static PyObject *Table_shed(Table *self, PyObject *args) {
    store *s = &self->s;
    int side;
    double until;
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "O&dn", zero_or_one, &side, &until, &limit)) return NULL;
    u32 next = s->open[side].oldest;
    PyObject *packed = pack_residues(s, side, &next, until, limit < 0 ? 0 : limit);
    for (Py_ssize_t left = packed ? PyBytes_GET_SIZE(packed) / 16 : 0; left; left--) {
        u32 number = s->copies[s->open[side].oldest].item;
        item *it = &s->items[number];
        close_copy(s, it);
        if (it->state == OPEN || it->delivered || it->lost || it->excused)
            settle(s, number);
        else
            forget(s, number);
    }
    return packed;
}

static PyObject *Table_feed(Table *self, PyObject *args) {
    int side;
    PyObject *take;
    if (!PyArg_ParseTuple(args, "O&O", zero_or_one, &side, &take)) return NULL;
    for (u32 next = self->s.open[side].oldest; next;) {
        PyObject *packed = pack_residues(&self->s, side, &next, INFINITY, FEED);
        PyObject *result = packed ? PyObject_CallOneArg(take, packed) : NULL;
        Py_XDECREF(packed);
        if (!result) return NULL;
        Py_DECREF(result);
    }
    Py_RETURN_NONE;
}

static PyObject *Table_describe(Table *self, PyObject *boil_down) {
    store *s = &self->s;
    /* Whole messages are the newest, as earlier calls have dealt with the rest. */
    for (int side = 0; side < 2; side++) {
        for (u32 n = s->open[side].newest; n && s->held; n = s->copies[n].older) {
            copy *c = &s->copies[n];
            if (!(c->flags & RAW)) continue;
            PyObject *detail = PyObject_CallOneArg(boil_down, c->detail ? c->detail : Py_None);
            if (!detail) return NULL;
            Py_XSETREF(c->detail, detail);
            c->flags &= ~RAW;
            s->held -= (size_t)c->size + RAW_OVERHEAD;
        }
    }
    Py_RETURN_NONE;
}

static PyObject *Table_recurs_across(Table *self, PyObject *arg) {
    double time = PyFloat_AsDouble(arg);
    if (PyErr_Occurred()) return NULL;
    for (u32 number = 1; number < self->s.item_pool.used; number++) {
        const item *it = &self->s.items[number];
        if (it->state != FREE && it->first <= time && time < it->last &&
            it->seen[0] + it->seen[1] > 2)
            Py_RETURN_TRUE;
    }
    Py_RETURN_FALSE;
}

static PyObject *Table_take_latency(Table *self, PyObject *unused) {
    PyObject *counts = PyList_New(self->bound_count + 1);
    for (int i = 0; counts && i <= self->bound_count; i++) {
        PyObject *count = PyLong_FromSize_t(self->latency[i]);
        if (count) PyList_SET_ITEM(counts, i, count);
        else Py_CLEAR(counts);
    }
    PyObject *taken = Py_BuildValue("Ndd", counts, self->latency_sum, self->latency_max);
    memset(self->latency, 0, sizeof self->latency);
    self->latency_sum = self->latency_max = 0;
    return taken;
}

static void pack_item(item_record *record, const item *it) {
    *record = (item_record){{0}, it->first, it->last, it->lost, it->excused,
                            {it->seen[0], it->seen[1]}, it->delivered};
    memcpy(record->residue, it->residue, 16);
}

static PyObject *Table_dump_settled(Table *self, PyObject *arg) {
    store *s = &self->s;
    int everything = PyObject_IsTrue(arg);
    if (everything < 0) return NULL;
    size_t count = everything ? s->settled.count : 0;
    for (u32 n = s->settled.newest; !everything && n && !s->items[n].dumped; n = s->items[n].older)
        count++;
    PyObject *packed = PyBytes_FromStringAndSize(NULL, count * sizeof(item_record));
    for (u32 n = s->settled.newest; packed && count--; n = s->items[n].older) {
        pack_item((item_record *)PyBytes_AS_STRING(packed) + count, &s->items[n]);
        s->items[n].dumped = 1;
    }
    return packed;
}

static PyObject *Table_dump_open(Table *self, PyObject *unused) {
    store *s = &self->s;
    size_t count = s->open[0].count + s->open[1].count, at = 0, item_count = 0;
    PyObject *items = PyBytes_FromStringAndSize(NULL, count * sizeof(item_record));
    PyObject *copies = PyBytes_FromStringAndSize(NULL, count * sizeof(copy_record));
    PyObject *details = PyList_New(count);
    for (int side = 0; items && copies && details && side < 2; side++) {
        for (u32 n = s->open[side].oldest; n; n = s->copies[n].newer, at++) {
            const copy *c = &s->copies[n];
            const item *it = &s->items[c->item];
            copy_record *record = (copy_record *)PyBytes_AS_STRING(copies) + at;
            *record = (copy_record){{0}, c->time, c->size, c->side, c->flags & ~RAW};
            memcpy(record->residue, it->residue, 16);
            PyList_SET_ITEM(details, at, Py_NewRef(c->detail ? c->detail : Py_None));
            if (it->head == n) pack_item((item_record *)PyBytes_AS_STRING(items) + item_count++, it);
        }
    }
    if (items) _PyBytes_Resize(&items, item_count * sizeof(item_record));
    return Py_BuildValue("NNN", items, copies, details);
}

static PyObject *Table_load(Table *self, PyObject *args) {
    store *s = &self->s;
    const item_record *items;
    const copy_record *copies;
    Py_ssize_t items_length, copies_length;
    PyObject *details;
    if (!PyArg_ParseTuple(args, "y#y#O!", &items, &items_length, &copies, &copies_length,
                          &PyList_Type, &details))
        return NULL;
    size_t count = PyList_GET_SIZE(details);
    if (items_length % sizeof *items || (size_t)copies_length != count * sizeof *copies)
        return invalid("a dump is cut short");
    for (size_t i = 0; i < items_length / sizeof *items; i++) {
        const item_record *record = &items[i];
        u64 residue[2];
        if (reserve(s) < 0) return NULL;
        u32 hash = read_residue(s, record->residue, residue), number = unsettle(s, residue, hash, 0);
        item *it = &s->items[number];
        it->first = record->first;
        it->last = record->last;
        it->lost = record->lost;
        it->excused = record->excused;
        memcpy(it->seen, record->seen, 2);
        it->delivered = record->delivered != 0;
        if (!count) settle(s, number);
        it->dumped = 1;
    }
    for (size_t i = 0; i < count; i++) {
        const copy_record *record = &copies[i];
        if (reserve(s) < 0) return NULL;
        u32 number = find(s, record->residue, 16);
        const item *it = &s->items[number];
        if (!number || record->side > 1 || it->state == SETTLED || !isfinite(record->time) ||
            (it->state == OPEN && s->copies[it->head].side != record->side))
            return invalid("a dump contradicts itself");
        open_copy(s, number, record->side, record->time, record->size, record->flags,
                  PyList_GET_ITEM(details, i));
    }
    Py_RETURN_NONE;
}

#define METHOD(name, convention) {#name, (PyCFunction)Table_##name, convention, NULL}

static PyMethodDef Table_methods[] = {
    METHOD(counts, METH_NOARGS),       METHOD(add, METH_VARARGS),
    METHOD(oldest, METH_VARARGS),      METHOD(scan, METH_VARARGS),
    METHOD(rewind, METH_VARARGS),      METHOD(head, METH_VARARGS),
    METHOD(facts, METH_VARARGS),       METHOD(write_off, METH_VARARGS),
    METHOD(shed, METH_VARARGS),        METHOD(feed, METH_VARARGS),
    METHOD(recurs_across, METH_O),     METHOD(take_latency, METH_NOARGS),
    METHOD(dump_settled, METH_O),      METHOD(dump_open, METH_NOARGS),
    METHOD(load, METH_VARARGS),        METHOD(lead, METH_NOARGS),
    METHOD(describe, METH_O),          {NULL},
};

static PyTypeObject TableType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "auditd.kernel.table_c.Table",
    .tp_basicsize = sizeof(Table),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Table_new,
    .tp_dealloc = (destructor)Table_dealloc,
    .tp_methods = Table_methods,
};

KERNEL_MODULE(table_c, .types = {&TableType}, .prepare = import_records)
