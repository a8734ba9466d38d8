/* The table of open and settled items. table_py.py is the specification. */
#include "table_dumps.h"

#define MAX_LEAD 0.1
#define MAX_SKEW 0.25
#define LATE_MARGIN 0.5
#define MAX_REACHED 64
#define MAX_HANDOVERS 64
#define MAX_BOUNDS 255
#define FEED 1024
/* How many messages ahead of the work the index is fetched into the cache. */
#define LOOKAHEAD 16

enum { COPY_RECORD, FACTS_RECORD, COUNTS_RECORD, SHED_RECORD, REACH_RECORD, RECORD_KINDS };

typedef struct {
    PyObject_HEAD
    store s;
    double deadline, bounds[MAX_BOUNDS], latency_sum, latency_max, lead;
    size_t latency[MAX_BOUNDS + 1];
    int bound_count, bucket, keyed;
    field *id_field; /* of ids' residues, or NULL while ids get old keys */
    double handovers[2][MAX_HANDOVERS], began, horizon;
    int handover_count[2], reach_count, under_way;
    double place;
    struct reach {
        double place, earliest, receipt;
        int source;
    } reached[MAX_REACHED];
    PyObject *late; /* a list of copies, which are plain data */
    PyTypeObject *records[RECORD_KINDS]; /* the named tuples of records.py */
} Table;

static int import_records(Table *self) {
    static const char *const names[RECORD_KINDS] = {"Copy", "Facts", "Counts", "Shed", "Reach"};
    PyObject *records = PyImport_ImportModule("auditd.kernel.table.records");
    int found = records != NULL;
    for (int i = 0; found && i < RECORD_KINDS; i++)
        found = !!(self->records[i] = (PyTypeObject *)PyObject_GetAttrString(records, names[i]));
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

static inline u32 tag_of(int width, const void *data, Py_ssize_t length) {
    u32 value = 0x811c9dc5;
    for (Py_ssize_t i = 0; i < length; i++) value = (value ^ PyUnicode_READ(width, data, i)) * 0x01000193;
    return value ? value : 1;
}

/* Python keeps a string in 1, 2 or 4 bytes for each code point, as the largest needs. */
static inline void put_id(const field *f, item_key *key, PyObject *given) {
    const u8 *data = PyUnicode_DATA(given);
    int width = PyUnicode_KIND(given);
    Py_ssize_t length = PyUnicode_GET_LENGTH(given);
    key->start.tag = width == 1 ? tag_of(1, data, length) : tag_of(width, data, length);
    key->id = (id_residue){0};
    if (!f) return;
    u128 x = width == 1 ? field_residue(f, data, length)
                        : field_append(f, width, width * length, data, width * length);
    key->id = (id_residue){(u64)x, (u64)(x >> 64) | TOP_BIT};
}

/* The key of a copy whose detail is a given id, if it is a string. */
static item_key key_for(const Table *self, const void *residue, PyObject *detail) {
    item_key key = {0};
    memcpy(&key, residue, RESIDUE_BYTES);
    if (self->keyed && PyUnicode_Check(detail)) put_id(self->id_field, &key, detail);
    follow_old_key(&self->s, &key, 0);
    return key;
}

static PyObject *public_copy(const Table *self, const item *it, const copy *c) {
    item_key key = key_of(&self->s, it);
    return named(self->records[COPY_RECORD],
                 Py_BuildValue("y#dddIiiN", (const char *)&key, key_size(&key),
                               c->time, earliest_of(c), latest_of(c), c->size, c->flags,
                               c->source, detail_of(c)));
}

static PyObject *Table_new(PyTypeObject *type, PyObject *args, PyObject *kwargs) {
    Py_ssize_t max_settled;
    double deadline;
    PyObject *given;
    if (!PyArg_ParseTuple(args, "ndO", &max_settled, &deadline, &given)) return NULL;
    PyObject *bounds = PySequence_Tuple(given), *os = NULL, *salt = NULL;
    Table *self = bounds ? (Table *)type->tp_alloc(type, 0) : NULL;
    if (!self || import_records(self) < 0) goto done;
    if (max_settled < 0 || PyTuple_GET_SIZE(bounds) > MAX_BOUNDS) {
        invalid("a negative limit, or too many bounds");
        goto done;
    }
    self->s.max_settled = max_settled;
    self->deadline = deadline;
    self->began = self->place = -INFINITY, self->horizon = INFINITY;
    self->late = PyList_New(0);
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
    for (u32 number = 1; number < s->copy_pool.used; number++) release_detail(&s->copies[number]);
    Py_XDECREF(self->late);
    for (int i = 0; i < RECORD_KINDS; i++) Py_XDECREF(self->records[i]);
    PyMem_RawFree(self->id_field);
    PyMem_RawFree(s->items);
    PyMem_RawFree(s->ids);
    PyMem_RawFree(s->copies);
    PyMem_RawFree(s->slots);
    PyMem_RawFree(s->changes.all);
    free_instance(self);
}

static PyObject *Table_counts(Table *self, PyObject *unused) {
    store *s = &self->s;
    return named(self->records[COUNTS_RECORD],
                 Py_BuildValue("(nn)(nn)nn", s->open[0].count, s->open[1].count,
                               s->soft[0], s->soft[1], s->settled.count, s->held));
}

static PyObject *Table_lead(Table *self, PyObject *unused) { return PyFloat_FromDouble(self->lead); }

static PyObject *Table_set_horizon(Table *self, PyObject *args) {
    return PyArg_ParseTuple(args, "d", &self->horizon) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *Table_set_handovers(Table *self, PyObject *args) {
    PyObject *given[2];
    if (!PyArg_ParseTuple(args, "OOd", &given[SENT], &given[RECEIVED], &self->began)) return NULL;
    for (int side = 0; side < 2; side++) {
        PyObject *handovers = PySequence_Tuple(given[side]);
        if (!handovers) return NULL;
        Py_ssize_t length = PyTuple_GET_SIZE(handovers);
        int count = self->handover_count[side] = length < MAX_HANDOVERS ? (int)length : MAX_HANDOVERS;
        for (int i = 0; i < count; i++)
            self->handovers[side][i] = PyFloat_AsDouble(PyTuple_GET_ITEM(handovers, length - count + i));
        Py_DECREF(handovers);
    }
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *Table_key(Table *self, PyObject *args) {
    const char *residue;
    Py_ssize_t length;
    PyObject *detail;
    if (!PyArg_ParseTuple(args, "y#O", &residue, &length, &detail)) return NULL;
    if (length != 16) return invalid("a residue has 16 bytes");
    item_key key = key_for(self, residue, detail);
    return PyBytes_FromStringAndSize((const char *)&key, key_size(&key));
}

static PyObject *Table_use_prime(Table *self, PyObject *prime) {
    u128 p;
    field *f = NULL;
    if (prime != Py_None) {
        if (!u128_from_int(prime, &p) || make_room_for_ids(&self->s) < 0) return NULL;
        if (!(f = PyMem_RawMalloc(sizeof *f))) return PyErr_NoMemory();
        if (field_init(f, p, PORTABLE) < 0) return PyMem_RawFree(f), NULL;
    }
    PyMem_RawFree(self->id_field);
    self->id_field = f;
    Py_RETURN_NONE;
}

static PyObject *Table_use_ids(Table *self, PyObject *unused) {
    store *s = &self->s;
    self->keyed = 1;
    for (int side = 0; side < 2; side++) {
        /* Each copy goes from the front to the back, so their order is kept. */
        for (size_t left = s->open[side].count; left; left--) {
            if (reserve(s) < 0) return NULL;
            copy c = s->copies[s->open[side].oldest];
            u32 number = c.item;
            item *it = &s->items[number];
            PyObject *detail = c.detail = detail_of(&c);
            if (!detail) return NULL;
            close_copy(s, it);
            if (c.flags & GIVEN && !it->key.tag && !it->has_id) {
                item_key key = key_for(self, &it->key, detail);
                it->seen[side] -= it->seen[side] > 0;
                drop_or_settle(s, number);
                it = &s->items[number = unsettle(s, &key, hash_of(s, &key), latest_of(&c))];
                if (latest_of(&c) > it->last) it->last = latest_of(&c);
                it->seen[side] += it->seen[side] < 255;
            }
            int clash = it->state == OPEN && s->copies[it->head].side != side;
            if (!clash) open_copy(s, number, &c);
            Py_DECREF(detail);
            if (clash) return invalid("both sides gave ids before the table was keyed");
        }
    }
    Py_RETURN_NONE;
}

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

/* Whether a copy's half may have been missed before a handover that `half` passed after. */
static inline int hands_on(const Table *self, double earliest, const copy *half) {
    const double *handovers = self->handovers[half->side];
    int count = self->handover_count[half->side], at = count;
    while (at > 0 && handovers[at - 1] >= earliest) at--;
    return at < count && latest_of(half) > handovers[at] - MAX_SKEW;
}

/* Returns 1 for a delivery that is not late, and -1 on an error. */
static inline int match(Table *self, item *it, const copy *send, const copy *receipt, int arrived) {
    if (hands_on(self, earliest_of(send), receipt)) it->credit[SENT] += it->credit[SENT] < UINT32_MAX;
    if (hands_on(self, earliest_of(receipt) - self->deadline, send))
        it->credit[RECEIVED] += it->credit[RECEIVED] < UINT32_MAX;
    if ((send->flags | receipt->flags) & RETRACTION) return 0;
    it->delivered = 1;
    if (send->flags & receipt->flags & TIMED) measure(self, receipt->time - send->time);
    if (it->seen[SENT] != 1 || it->seen[RECEIVED] != 1) return 1;
    double lead = earliest_of(send) - latest_of(receipt), start = latest_of(send);
    if (arrived == SENT && lead > self->lead) self->lead = lead;
    it->early |= arrived == SENT && lead > MAX_LEAD;
    if (start < self->began) start = self->began;
    if (!(earliest_of(receipt) > start + self->deadline + LATE_MARGIN)) return 1;
    PyObject *late = public_copy(self, it, send);
    int status = late ? PyList_Append(self->late, late) : -1;
    Py_XDECREF(late);
    return status;
}

static void note_reach(Table *self, const copy *send, const copy *receipt) {
    if (latest_of(receipt) + (send->source ? MAX_LEAD : LATE_MARGIN) < earliest_of(send)) return;
    struct reach *r = self->reached, *end = r + self->reach_count;
    while (r < end && r->source != send->source) r++;
    if (r == self->reached + MAX_REACHED) return;
    if (r == end) {
        *r = (struct reach){-INFINITY, 0, INFINITY, send->source};
        self->reach_count++;
    }
    if (send->time > r->place) r->place = send->time, r->earliest = earliest_of(send);
    if (receipt->time < r->receipt) r->receipt = receipt->time;
}

static PyObject *Table_reached(Table *self, PyObject *unused) {
    PyObject *list = PyList_New(0);
    for (int i = 0; list && i < self->reach_count; i++) {
        const struct reach *r = &self->reached[i];
        PyObject *entry = PyObject_CallFunction((PyObject *)self->records[REACH_RECORD], "iddd",
                                                r->source, r->place, r->earliest, r->receipt);
        if (!entry || PyList_Append(list, entry) < 0) Py_CLEAR(list);
        Py_XDECREF(entry);
    }
    return list;
}

static PyObject *Table_add(Table *self, PyObject *args) {
    store *s = &self->s;
    const char *residues, *sizes, *soft, *given;
    Py_ssize_t length, sizes_length, soft_length, given_length, delivered = 0;
    PyObject *details;
    double now, earliest, latest;
    int side, flags;
    unsigned short source;
    if (!PyArg_ParseTuple(args, "O&y#y#Oz#z#(ddd)iH", zero_or_one, &side, &residues, &length,
                          &sizes, &sizes_length, &details, &soft, &soft_length, &given,
                          &given_length, &now, &earliest, &latest, &flags, &source))
        return NULL;
    Py_ssize_t count = length / 16;
    if (length % 16 || sizes_length != 4 * count || (soft && soft_length != count) ||
        (given && given_length != count) ||
        (details != Py_None && (!PyList_Check(details) || PyList_GET_SIZE(details) != count)))
        return invalid("the columns of a batch differ in length");
    if (details == Py_None) given = NULL;
    copy c = {now, NULL, now - earliest, now - latest, .source = source, .side = side};
    int handovers = self->handover_count[SENT];
    struct {
        item_key key;
        u32 hash, given;
    } ahead[LOOKAHEAD], here = {0};
    int placed = flags & PLACED, apart = flags & APART;
    flags &= ~(PLACED | APART);
    self->lead = self->reach_count = 0;
    for (Py_ssize_t i = -LOOKAHEAD; i < count; i++) {
        size_t turn = (size_t)i % LOOKAHEAD;
        if (i >= 0) here = ahead[turn];
        if (i + LOOKAHEAD < count) {
            Py_ssize_t next = i + LOOKAHEAD;
            int named = given && given[next] && PyUnicode_Check(PyList_GET_ITEM(details, next));
            item_key *key = &ahead[turn].key;
            memcpy(key, residues + 16 * next, 16);
            if (named && self->keyed) put_id(self->id_field, key, PyList_GET_ITEM(details, next));
            else key->start.tag = 0, key->id = (id_residue){0};
            if (apart) key->start.tag = (key->start.tag & ~1u) | side;
            ahead[turn].hash = hash_of(s, key);
            ahead[turn].given = named ? GIVEN : 0;
            __builtin_prefetch(&s->slots[ahead[turn].hash & s->mask], 1);
        }
        if (i < 0) continue;
        if (reserve(s) < 0) return NULL;
        if (placed) c.time = self->place = fmax(c.time, nextafter(self->place, INFINITY));
        if (s->old_keys) {
            follow_old_key(s, &here.key, apart);
            here.hash = hash_of(s, &here.key);
        }
        u32 number = unsettle(s, &here.key, here.hash, latest_of(&c));
        item *it = &s->items[number];
        if (it->state != OPEN && earliest_of(&c) - it->last > self->deadline &&
            self->horizon - it->last > self->deadline)
            it->seen[0] = it->seen[1] = it->credit[0] = it->credit[1] = it->early = 0;
        if (latest_of(&c) > it->last) it->last = latest_of(&c);
        if (apart && c.time > it->last) it->last = c.time;
        it->seen[side] += it->seen[side] < 255;
        it->early |= handovers && earliest_of(&c) <= self->handovers[SENT][handovers - 1];
        memcpy(&c.size, sizes + 4 * i, 4);
        c.flags = flags | (soft && soft[i] ? SOFT : 0) | here.given;
        c.detail = details == Py_None ? NULL : PyList_GET_ITEM(details, i);
        if (it->state == OPEN && s->copies[it->head].side != side) {
            const copy *other = &s->copies[it->head];
            if (placed && !it->delivered && !((other->flags | c.flags) & RETRACTION)) {
                self->under_way |= it->seen[SENT] == 1;
                if (self->under_way && it->seen[SENT] <= (side ? it->count : 1))
                    note_reach(self, side ? other : &c, side ? &c : other);
            }
            int outcome = side ? match(self, it, other, &c, side) : match(self, it, &c, other, side);
            close_copy(s, it);
            settle(s, number);
            if (outcome < 0) return NULL;
            delivered += outcome;
        } else {
            open_copy(s, number, &c);
        }
    }
    return PyLong_FromSsize_t(delivered);
}

static PyObject *Table_take_late(Table *self, PyObject *unused) {
    PyObject *late = self->late, *fresh = PyList_New(0);
    if (!fresh) return NULL;
    self->late = fresh;
    return late;
}

static PyObject *open_copy_at(const Table *self, u32 number) {
    const store *s = &self->s;
    return public_copy(self, &s->items[s->copies[number].item], &s->copies[number]);
}

/* Lists the copies that follow `*last`, and moves it on. */
static PyObject *list_copies(const Table *self, int side, u32 *last, double until, Py_ssize_t limit) {
    const store *s = &self->s;
    PyObject *list = PyList_New(0);
    u32 number = *last ? s->copies[*last].newer : s->open[side].oldest;
    for (; list && number && limit-- > 0 && s->copies[number].time <= until;
         number = s->copies[number].newer) {
        PyObject *entry = open_copy_at(self, *last = number);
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
    return list_copies(self, side, &last, until, limit);
}

static PyObject *Table_earliest(Table *self, PyObject *unused) {
    store *s = &self->s;
    if (s->knows_earliest) return PyFloat_FromDouble(s->earliest);
    double earliest = INFINITY;
    for (int side = 0; side < 2; side++)
        for (u32 n = NONE; (n = next_open(s, side, n));)
            if (earliest_of(&s->copies[n]) < earliest) earliest = earliest_of(&s->copies[n]);
    s->knows_earliest = 1;
    return PyFloat_FromDouble(s->earliest = earliest);
}

static PyObject *Table_scan(Table *self, PyObject *args) {
    int side, cursor;
    double until;
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "O&O&dn", zero_or_one, &side, zero_or_one, &cursor, &until, &limit))
        return NULL;
    return list_copies(self, side, &self->s.cursor[side][cursor], until, limit);
}

static PyObject *Table_rewind(Table *self, PyObject *args) {
    int side, cursor;
    if (!PyArg_ParseTuple(args, "O&O&", zero_or_one, &side, zero_or_one, &cursor)) return NULL;
    self->s.cursor[side][cursor] = NONE;
    Py_RETURN_NONE;
}

static PyObject *Table_head(Table *self, PyObject *args) {
    store *s = &self->s;
    const char *key;
    Py_ssize_t length;
    int side;
    if (!PyArg_ParseTuple(args, "O&y#", zero_or_one, &side, &key, &length)) return NULL;
    u32 number = find(s, key, length);
    if (!number || s->items[number].state != OPEN || s->copies[s->items[number].head].side != side)
        Py_RETURN_NONE;
    return open_copy_at(self, s->items[number].head);
}

static PyObject *Table_facts(Table *self, PyObject *key) {
    static const item unknown;
    if (!PyBytes_Check(key)) return PyErr_Format(PyExc_TypeError, "a key is bytes");
    u32 number = find(&self->s, PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key));
    const item *it = number ? &self->s.items[number] : &unknown;
    return named(self->records[FACTS_RECORD],
                 Py_BuildValue("(II)(ii)OOd", it->credit[0], it->credit[1], it->seen[0],
                               it->seen[1], it->delivered ? Py_True : Py_False,
                               it->early ? Py_True : Py_False, it->last));
}

static PyObject *Table_write_off(Table *self, PyObject *key) {
    store *s = &self->s;
    if (!PyBytes_Check(key)) return PyErr_Format(PyExc_TypeError, "a key is bytes");
    u32 number = find(s, PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key));
    if (!number || s->items[number].state != OPEN)
        return PyErr_Format(PyExc_KeyError, "no such copy");
    close_copy(s, &s->items[number]);
    settle(s, number);
    Py_RETURN_NONE;
}

static PyObject *Table_amend(Table *self, PyObject *args) {
    store *s = &self->s;
    const char *packed;
    item_key key;
    Py_ssize_t length;
    long long change;
    int side, delivered;
    double seen;
    if (!PyArg_ParseTuple(args, "y#O&Lpd", &packed, &length, zero_or_one, &side, &change,
                          &delivered, &seen))
        return NULL;
    if (!read_key(packed, length, &key)) return invalid("that is no key");
    if (reserve_for(s, &key) < 0) return NULL;
    u32 number = unsettle(s, &key, hash_of(s, &key), seen);
    item *it = &s->items[number];
    if (seen > it->last) it->last = seen;
    __int128 credit = (__int128)it->credit[side] + change;
    it->credit[side] = credit < 0 ? 0 : credit > UINT32_MAX ? UINT32_MAX : (u32)credit;
    it->delivered |= delivered;
    note_facts(s, it);
    settle(s, number);
    Py_RETURN_NONE;
}

/* The key on the other side of a payload that was added APART. */
static inline item_key partner_key(const store *s, const item *it) {
    item_key key = key_of(s, it);
    key.start.tag ^= 1;
    return key;
}

static item *partner_of(store *s, const item *it) {
    item_key key = partner_key(s, it);
    return open_item(s, &key);
}

static inline item *front(store *s, int side) {
    return s->open[side].oldest ? &s->items[s->copies[s->open[side].oldest].item] : NULL;
}

static inline void hand_over(store *s, const item *from, item *to) {
    if (!to || (from->last <= to->last && from->delivered <= to->delivered)) return;
    if (from->last > to->last) to->last = from->last;
    to->delivered |= from->delivered;
    note_facts(s, to);
}

static PyObject *Table_pop(Table *self, PyObject *args) {
    store *s = &self->s;
    int side;
    if (!PyArg_ParseTuple(args, "O&", zero_or_one, &side)) return NULL;
    item *it = front(s, side);
    if (!it) return PyErr_Format(PyExc_KeyError, "no such copy");
    hand_over(s, it, partner_of(s, it));
    close_and_forget(s, it);
    Py_RETURN_NONE;
}

static PyObject *Table_strip(Table *self, PyObject *unused) {
    store *s = &self->s;
    for (item *receipt; (receipt = front(s, RECEIVED)); close_and_forget(s, receipt)) {
        item *send = front(s, SENT);
        item_key of_its_send = partner_key(s, receipt);
        if (receipt->credit[RECEIVED]) {
            receipt->credit[RECEIVED]--;
            hand_over(s, receipt, partner_of(s, receipt));
        } else if (send && has_key(s, (u32)(send - s->items), &of_its_send)) {
            hand_over(s, send, receipt);
            hand_over(s, receipt, send);
            close_and_forget(s, send);
        } else {
            break;
        }
    }
    Py_RETURN_NONE;
}

static PyObject *Table_copies(Table *self, PyObject *key) {
    if (!PyBytes_Check(key)) return PyErr_Format(PyExc_TypeError, "a key is bytes");
    u32 number = find(&self->s, PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key));
    return PyLong_FromUnsignedLong(number ? self->s.items[number].count : 0);
}

static PyObject *Table_shed(Table *self, PyObject *args) {
    store *s = &self->s;
    int side, credited = 0;
    double until, start, end, earliest = INFINITY, latest = -INFINITY;
    Py_ssize_t limit, count = 0;
    if (!PyArg_ParseTuple(args, "O&dndd", zero_or_one, &side, &until, &limit, &start, &end))
        return NULL;
    for (u32 n = s->open[side].oldest; n && count < limit; n = s->copies[n].newer, count++) {
        const copy *c = &s->copies[n];
        if (!(c->time <= until && latest_of(c) >= start && earliest_of(c) <= end)) break;
        if (earliest_of(c) < earliest) earliest = earliest_of(c);
        if (latest_of(c) > latest) latest = latest_of(c);
    }
    PyObject *packed = PyBytes_FromStringAndSize(NULL, 16 * count);
    for (Py_ssize_t i = 0; packed && i < count; i++) {
        u32 number = s->copies[s->open[side].oldest].item;
        item *it = &s->items[number];
        memcpy(PyBytes_AS_STRING(packed) + 16 * i, &it->key, 16);
        credited |= it->credit[side] && it->seen[0] + it->seen[1] > 2;
        close_copy(s, it);
        drop_or_settle(s, number);
    }
    return named(self->records[SHED_RECORD],
                 Py_BuildValue("NddO", packed, earliest, latest, credited ? Py_True : Py_False));
}

static PyObject *Table_feed(Table *self, PyObject *args) {
    int side;
    PyObject *take;
    if (!PyArg_ParseTuple(args, "O&O", zero_or_one, &side, &take)) return NULL;
    const store *s = &self->s;
    char packed[FEED][16];
    for (u32 n = next_open(s, side, NONE); n;) {
        Py_ssize_t count = 0;
        for (; n && count < FEED; n = next_open(s, side, n))
            memcpy(packed[count++], &s->items[s->copies[n].item].key, 16);
        PyObject *result = PyObject_CallFunction(take, "y#", packed[0], 16 * count);
        if (!result) return NULL;
        Py_DECREF(result);
    }
    Py_RETURN_NONE;
}

static PyObject *Table_recurs_after(Table *self, PyObject *arg) {
    double time = PyFloat_AsDouble(arg);
    if (PyErr_Occurred()) return NULL;
    for (u32 number = 1; number < self->s.item_pool.used; number++) {
        const item *it = &self->s.items[number];
        if (it->state != FREE && (it->credit[0] || it->credit[1]) && time < it->last &&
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

static PyObject *Table_dump_settled(Table *self, PyObject *args) { return dump_settled(&self->s, args); }
static PyObject *Table_dump_open(Table *self, PyObject *args) { return dump_open(&self->s, args); }
static PyObject *Table_load_settled(Table *self, PyObject *args) { return load_settled(&self->s, args); }
static PyObject *Table_load_open(Table *self, PyObject *args) { return load_open(&self->s, args); }

#define METHOD(name, convention) {#name, (PyCFunction)Table_##name, convention, NULL}

static PyMethodDef Table_methods[] = {
    METHOD(counts, METH_NOARGS),       METHOD(add, METH_VARARGS),
    METHOD(oldest, METH_VARARGS),      METHOD(scan, METH_VARARGS),
    METHOD(rewind, METH_VARARGS),      METHOD(head, METH_VARARGS),
    METHOD(facts, METH_O),             METHOD(write_off, METH_O),
    METHOD(shed, METH_VARARGS),        METHOD(feed, METH_VARARGS),
    METHOD(recurs_after, METH_O),      METHOD(take_latency, METH_NOARGS),
    METHOD(dump_settled, METH_VARARGS), METHOD(dump_open, METH_VARARGS),
    METHOD(load_settled, METH_VARARGS), METHOD(load_open, METH_VARARGS),
    METHOD(lead, METH_NOARGS),         METHOD(set_handovers, METH_VARARGS),
    METHOD(set_horizon, METH_VARARGS), METHOD(reached, METH_NOARGS),
    METHOD(key, METH_VARARGS),         METHOD(use_ids, METH_NOARGS),
    METHOD(take_late, METH_NOARGS),    METHOD(earliest, METH_NOARGS),
    METHOD(amend, METH_VARARGS),       METHOD(copies, METH_O),
    METHOD(pop, METH_VARARGS),         METHOD(strip, METH_NOARGS),
    METHOD(use_prime, METH_O),         {NULL},
};

static const PyTypeObject TableType = {
    .tp_name = "auditd.kernel.table.table_c.Table",
    .tp_basicsize = sizeof(Table),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Table_new,
    .tp_dealloc = (destructor)Table_dealloc,
    .tp_methods = Table_methods,
};

KERNEL_MODULE(table_c, .types = {&TableType})
