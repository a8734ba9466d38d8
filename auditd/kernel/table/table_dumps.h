/* Writes a table down piece by piece, and reads it back. table_store.py is the specification. */
#ifndef AUDITD_TABLE_DUMPS_H
#define AUDITD_TABLE_DUMPS_H

#include "table.h"

#include <math.h>

#define CONTRADICTION "a dump contradicts itself"
#define CUT_SHORT "a dump is cut short"

typedef struct __attribute__((packed)) {
    short_key key;
    double last;
    u32 credit[2];
    u8 seen[2], bits;
} item_record;

typedef struct __attribute__((packed)) {
    short_key key;
    double time;
    float to_earliest, to_latest;
    u32 size;
    uint16_t source;
    u8 side, flags;
} copy_record;

static item_record record_of(const item *it) {
    return (item_record){it->key, it->last, {it->credit[0], it->credit[1]},
                         {it->seen[0], it->seen[1]}, it->delivered + 2 * it->early};
}

static void adopt_facts(item *it, const item_record *record) {
    it->last = record->last;
    memcpy(it->credit, record->credit, sizeof it->credit);
    memcpy(it->seen, record->seen, 2);
    it->delivered = record->bits & 1;
    it->early = record->bits >> 1 & 1;
}

/* The facts of an item that has only ever had this copy. They need no record. */
static item_record usual_facts(const short_key *key, const copy *c) {
    return (item_record){*key, latest_of(c), .seen = {c->side == SENT, c->side == RECEIVED}};
}

static char *put_item(char *to, const store *s, const item *it) {
    item_record record = record_of(it);
    return put_record(to, &record, sizeof record, key_of(s, it).id);
}

/* The most bytes that one of this store's records of a size can take. */
static size_t room_for(const store *s, size_t size) { return size + (s->ids ? sizeof(id_residue) : 0); }

/* How many records there are. Returns -1 with an exception set unless each has a whole key. */
static Py_ssize_t count_records(const char *records, size_t length, size_t size) {
    Py_ssize_t count = 0;
    for (size_t at = 0; at < length; count++) {
        int has_id = at + size <= length && ((const short_key *)(records + at))->residue[1] & TOP_BIT;
        at += size + (has_id ? sizeof(id_residue) : 0);
        if (at > length) return invalid(CUT_SHORT), -1;
        if (has_id && !(((const id_residue *)(records + at))[-1].high & TOP_BIT))
            return invalid(CONTRADICTION), -1;
    }
    return count;
}

static PyObject *dump_settled(store *s, PyObject *args) {
    int anew;
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "pn", &anew, &limit)) return NULL;
    if (anew) s->last_saved = NONE;
    u32 n = s->last_saved ? s->items[s->last_saved].newer : s->settled.oldest;
    if (limit < 0 || !n) limit = 0;
    if ((size_t)limit > s->settled.count) limit = s->settled.count;
    PyObject *packed = PyBytes_FromStringAndSize(NULL, limit * room_for(s, sizeof(item_record)));
    if (!packed) return NULL;
    char *end = PyBytes_AS_STRING(packed);
    for (; n && limit--; n = s->items[s->last_saved = n].newer) end = put_item(end, s, &s->items[n]);
    _PyBytes_Resize(&packed, end - PyBytes_AS_STRING(packed));
    return packed;
}

static PyObject *load_settled(store *s, PyObject *args) {
    const char *records;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "y#", &records, &length)) return NULL;
    if (count_records(records, length, sizeof(item_record)) < 0) return NULL;
    for (const char *at = records; at < records + length;) {
        const item_record *record = (const item_record *)at;
        item_key key;
        at = take_key(at, sizeof *record, &key);
        if (isnan(record->last)) return invalid(CONTRADICTION);
        if (reserve_for(s, &key) < 0) return NULL;
        u32 number = unsettle(s, &key, hash_of(s, &key), 0);
        if (s->items[number].state != OPEN) adopt_facts(&s->items[number], record);
        settle(s, number);
    }
    Py_RETURN_NONE;
}

static void forget_changes(store *s) {
    PyMem_RawFree(s->changes.all);
    memset(&s->changes, 0, sizeof s->changes);
}

static void rewind_open(store *s) {
    forget_changes(s);
    for (int side = 0; side < 2; side++) {
        for (u32 n = NONE; s->cursor[side][SAVED] && (n = next_open(s, side, n));)
            s->copies[n].saved = s->copies[n].noted = 0;
        s->cursor[side][SAVED] = NONE;
    }
}

/* Where the next record of each kind goes. */
typedef struct {
    char *closed, *items, *copies;
} piece;

/* Returns 0 if it gave nothing. That must not count, as an empty piece means the end. */
static int dump_change(store *s, piece *p) {
    const change *next = (const change *)(s->changes.all + s->changes.dumped);
    item_key key;
    s->changes.dumped = take_key((const char *)next, sizeof *next, &key) - s->changes.all;
    if (next->closed) p->closed = put_record(p->closed, &key.start, sizeof key.start, key.id);
    const item *it = open_item(s, &key);
    if (!it || !s->copies[it->head].saved) return next->closed;
    s->copies[it->head].noted = 0;
    p->items = put_item(p->items, s, it);
    return 1;
}

static int dump_copy(store *s, u32 number, PyObject *boil_down, piece *p, PyObject *details) {
    copy *c = &s->copies[number];
    PyObject *detail = detail_of(c);
    if (detail && c->flags & RAW) {
        Py_SETREF(detail, PyObject_CallOneArg(boil_down, detail));
        if (!detail) return -1;
        release_detail(c);
        c->detail = hold_detail(detail);
        c->flags &= ~RAW;
        s->held -= (size_t)c->size + RAW_OVERHEAD;
    }
    int status = detail ? PyList_Append(details, detail) : -1;
    Py_XDECREF(detail);
    const item *it = &s->items[c->item];
    copy_record record = {it->key, c->time,   c->to_earliest, c->to_latest,
                          c->size, c->source, c->side,        c->flags};
    p->copies = put_record(p->copies, &record, sizeof record, key_of(s, it).id);
    item_record facts = record_of(it), usual = usual_facts(&it->key, c);
    if (it->head != number || memcmp(&facts, &usual, sizeof facts)) p->items = put_item(p->items, s, it);
    c->saved = 1;
    s->cursor[c->side][SAVED] = number;
    return status;
}

static PyObject *dump_open(store *s, PyObject *args) {
    int anew, status = 0;
    Py_ssize_t limit;
    PyObject *boil_down;
    if (!PyArg_ParseTuple(args, "pnO", &anew, &limit, &boil_down)) return NULL;
    if (anew) rewind_open(s);
    size_t most_changes = (s->changes.used - s->changes.dumped) / sizeof(change);
    size_t left = most_changes + s->open[0].count + s->open[1].count;
    if (limit < 0 || (size_t)limit < left) left = limit < 0 ? 0 : limit;
    size_t for_closed = left * room_for(s, sizeof(short_key));
    size_t for_items = left * room_for(s, sizeof(item_record));
    char *closed = PyMem_RawMalloc(for_closed + for_items + left * room_for(s, sizeof(copy_record)));
    PyObject *details = closed && !s->changes.incomplete ? PyList_New(0) : PyErr_NoMemory();
    PyObject *result = NULL;
    if (!details) goto done;
    char *items = closed + for_closed, *copies = items + for_items;
    piece p = {closed, items, copies};
    while (left && s->changes.dumped < s->changes.used) left -= dump_change(s, &p);
    if (s->changes.dumped == s->changes.used) forget_changes(s);
    for (int side = 0; side < 2; side++) {
        u32 last = s->cursor[side][SAVED], n = last ? s->copies[last].newer : s->open[side].oldest;
        for (; left && n && !status; n = s->copies[n].newer, left--)
            status = dump_copy(s, n, boil_down, &p, details);
    }
    if (!status)
        result = Py_BuildValue("y#y#y#O", closed, p.closed - closed, items, p.items - items, copies,
                               p.copies - copies, details);
done:
    PyMem_RawFree(closed);
    Py_XDECREF(details);
    return result;
}

static PyObject *load_open(store *s, PyObject *args) {
    const char *closed, *items, *copies;
    Py_ssize_t closed_length, items_length, copies_length;
    PyObject *details;
    if (!PyArg_ParseTuple(args, "y#y#y#O!", &closed, &closed_length, &items, &items_length, &copies,
                          &copies_length, &PyList_Type, &details))
        return NULL;
    Py_ssize_t closed_count, item_count, copy_count;
    if ((closed_count = count_records(closed, closed_length, sizeof(short_key))) < 0 ||
        (item_count = count_records(items, items_length, sizeof(item_record))) < 0 ||
        (copy_count = count_records(copies, copies_length, sizeof(copy_record))) < 0)
        return NULL;
    if (copy_count != PyList_GET_SIZE(details)) return invalid(CUT_SHORT);
    item_key key;
    while (closed_count--) {
        closed = take_key(closed, sizeof(short_key), &key);
        item *it = open_item(s, &key);
        if (!it) return invalid(CONTRADICTION);
        close_and_forget(s, it);
    }
    for (Py_ssize_t i = 0; i < copy_count; i++) {
        const copy_record *record = (const copy_record *)copies;
        copies = take_key(copies, sizeof *record, &key);
        copy c = {record->time, PyList_GET_ITEM(details, i), record->to_earliest, record->to_latest,
                  record->size, .source = record->source, .side = record->side & 1,
                  .flags = record->flags & ~RAW};
        if (record->side > 1 || !isfinite(c.time) || isnan(c.to_earliest) || isnan(c.to_latest))
            return invalid(CONTRADICTION);
        if (reserve_for(s, &key) < 0) return NULL;
        u32 number = unsettle(s, &key, hash_of(s, &key), 0);
        item *it = &s->items[number];
        item_record usual = usual_facts(&key.start, &c);
        if (it->state != OPEN) adopt_facts(it, &usual);
        else if (s->copies[it->head].side != c.side) return invalid(CONTRADICTION);
        open_copy(s, number, &c);
    }
    while (item_count--) {
        const item_record *record = (const item_record *)items;
        items = take_key(items, sizeof *record, &key);
        item *it = open_item(s, &key);
        if (!it || isnan(record->last)) return invalid(CONTRADICTION);
        adopt_facts(it, record);
    }
    Py_RETURN_NONE;
}

#endif
