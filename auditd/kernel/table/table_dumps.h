/* Writes a table down piece by piece, and reads it back. table_store.py is the specification. */
#ifndef AUDITD_TABLE_DUMPS_H
#define AUDITD_TABLE_DUMPS_H

#include "table.h"

#include <math.h>

#define CONTRADICTION "a dump contradicts itself"

typedef struct __attribute__((packed)) {
    item_key key;
    double last;
    u32 credit[2];
    u8 seen[2], bits;
} item_record;

typedef struct __attribute__((packed)) {
    item_key key;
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
static item_record usual_facts(const item_key *key, const copy *c) {
    return (item_record){*key, latest_of(c), .seen = {c->side == SENT, c->side == RECEIVED}};
}

static PyObject *dump_settled(store *s, PyObject *args) {
    int anew;
    Py_ssize_t limit, count = 0;
    if (!PyArg_ParseTuple(args, "pn", &anew, &limit)) return NULL;
    if (anew) s->last_saved = NONE;
    u32 n = s->last_saved ? s->items[s->last_saved].newer : s->settled.oldest;
    if (limit < 0 || !n) limit = 0;
    if ((size_t)limit > s->settled.count) limit = s->settled.count;
    PyObject *packed = PyBytes_FromStringAndSize(NULL, limit * sizeof(item_record));
    if (!packed) return NULL;
    for (; n && count < limit; n = s->items[s->last_saved = n].newer)
        ((item_record *)PyBytes_AS_STRING(packed))[count++] = record_of(&s->items[n]);
    if (count < limit) _PyBytes_Resize(&packed, count * sizeof(item_record));
    return packed;
}

static PyObject *load_settled(store *s, PyObject *args) {
    const item_record *records;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "y#", &records, &length)) return NULL;
    if (length % sizeof *records) return invalid("a dump is cut short");
    for (const item_record *record = records; record < records + length / sizeof *records; record++) {
        if (isnan(record->last)) return invalid(CONTRADICTION);
        if (reserve(s) < 0) return NULL;
        u32 number = unsettle(s, &record->key, hash_of(s, &record->key), 0);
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

typedef struct {
    item_key *closed;
    item_record *items;
    copy_record *copies;
    Py_ssize_t closed_count, item_count, copy_count;
} piece;

/* Returns 0 if it gave nothing. That must not count, as an empty piece means the end. */
static int dump_change(store *s, const change *next, piece *p) {
    if (next->closed) p->closed[p->closed_count++] = next->key;
    const item *it = open_item(s, &next->key);
    if (!it || !s->copies[it->head].saved) return next->closed;
    s->copies[it->head].noted = 0;
    p->items[p->item_count++] = record_of(it);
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
    p->copies[p->copy_count++] = (copy_record){it->key, c->time, c->to_earliest, c->to_latest,
                                               c->size, c->source, c->side, c->flags};
    item_record facts = record_of(it), usual = usual_facts(&it->key, c);
    if (it->head != number || memcmp(&facts, &usual, sizeof facts)) p->items[p->item_count++] = facts;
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
    size_t left = s->changes.count - s->changes.dumped + s->open[0].count + s->open[1].count;
    if (limit < 0 || (size_t)limit < left) left = limit < 0 ? 0 : limit;
    piece p = {PyMem_RawMalloc(left * (sizeof *p.closed + sizeof *p.items + sizeof *p.copies))};
    PyObject *details = p.closed && !s->changes.incomplete ? PyList_New(0) : PyErr_NoMemory();
    PyObject *result = NULL;
    if (!details) goto done;
    p.items = (item_record *)(p.closed + left), p.copies = (copy_record *)(p.items + left);
    while (left && s->changes.dumped < s->changes.count)
        left -= dump_change(s, &s->changes.all[s->changes.dumped++], &p);
    if (s->changes.dumped == s->changes.count) forget_changes(s);
    for (int side = 0; side < 2; side++) {
        u32 last = s->cursor[side][SAVED], n = last ? s->copies[last].newer : s->open[side].oldest;
        for (; left && n && !status; n = s->copies[n].newer, left--)
            status = dump_copy(s, n, boil_down, &p, details);
    }
    if (!status)
        result = Py_BuildValue("y#y#y#O", p.closed, p.closed_count * sizeof *p.closed, p.items,
                               p.item_count * sizeof *p.items, p.copies,
                               p.copy_count * sizeof *p.copies, details);
done:
    PyMem_RawFree(p.closed);
    Py_XDECREF(details);
    return result;
}

static PyObject *load_open(store *s, PyObject *args) {
    const item_key *closed;
    const item_record *items;
    const copy_record *copies;
    Py_ssize_t closed_length, items_length, copies_length;
    PyObject *details;
    if (!PyArg_ParseTuple(args, "y#y#y#O!", &closed, &closed_length, &items, &items_length, &copies,
                          &copies_length, &PyList_Type, &details))
        return NULL;
    size_t count = PyList_GET_SIZE(details);
    if (closed_length % sizeof *closed || items_length % sizeof *items ||
        (size_t)copies_length != count * sizeof *copies)
        return invalid("a dump is cut short");
    for (size_t i = 0; i < closed_length / sizeof *closed; i++) {
        item *it = open_item(s, &closed[i]);
        if (!it) return invalid(CONTRADICTION);
        close_and_forget(s, it);
    }
    for (size_t i = 0; i < count; i++) {
        const copy_record *record = &copies[i];
        copy c = {record->time, PyList_GET_ITEM(details, i), record->to_earliest, record->to_latest,
                  record->size, .source = record->source, .side = record->side & 1,
                  .flags = record->flags & ~RAW};
        if (record->side > 1 || !isfinite(c.time) || isnan(c.to_earliest) || isnan(c.to_latest))
            return invalid(CONTRADICTION);
        if (reserve(s) < 0) return NULL;
        u32 number = unsettle(s, &record->key, hash_of(s, &record->key), 0);
        item *it = &s->items[number];
        item_record usual = usual_facts(&record->key, &c);
        if (it->state != OPEN) adopt_facts(it, &usual);
        else if (s->copies[it->head].side != c.side) return invalid(CONTRADICTION);
        open_copy(s, number, &c);
    }
    for (size_t i = 0; i < items_length / sizeof *items; i++) {
        item *it = open_item(s, &items[i].key);
        if (!it || isnan(items[i].last)) return invalid(CONTRADICTION);
        adopt_facts(it, &items[i]);
    }
    Py_RETURN_NONE;
}

#endif
