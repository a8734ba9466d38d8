/* The table's storage: two pools of records linked by number, and a hash index over the items. */
#ifndef AUDITD_TABLE_H
#define AUDITD_TABLE_H

#include "../field/field.h"

enum { TIMED = 1, SOFT = 2, RETRACTION = 4, RAW = 8, GIVEN = 16, PLACED = 32, APART = 64 };
enum { SENT, RECEIVED };
#define RAW_OVERHEAD 64
#define CURSORS 2
#define SAVED CURSORS /* one more, for dumps */
/* Record 0 of each pool is never used, so that 0 means "none". */
#define NONE 0u
#define MAX_RECORDS (1u << 30)

/* No residue has this bit in its upper word, since the prime is below 2^127. */
#define TOP_BIT (1ull << 63)

/* records.py describes the forms of a key. */
typedef struct __attribute__((packed)) {
    u64 residue[2];
    u32 tag;
} short_key;

typedef struct __attribute__((packed)) {
    u64 low, high; /* with TOP_BIT, or both 0 if the key has none */
} id_residue;

typedef struct __attribute__((packed)) {
    short_key start;
    id_residue id;
} item_key;

typedef struct {
    short_key key;
    u32 hash;
    double last;
    u32 credit[2], count; /* of open copies */
    /* The ends of its list of copies while open; its neighbours in the history while settled. */
    union { u32 head, older; };
    union { u32 tail, newer; };
    u8 seen[2];
    u8 state;
    u8 delivered : 1, early : 1;
    u8 has_id : 1; /* the rest of its key is in the store's `ids` */
} item;

enum { FREE, LOOSE, OPEN, SETTLED }; /* LOOSE: indexed, but on no list */

typedef struct {
    double time;
    void *detail; /* see hold_detail */
    float to_earliest, to_latest; /* seconds back from `time` */
    u32 size, item, next_same, older, newer;
    uint16_t source;
    u8 flags, side : 1;
    u8 saved : 1, noted : 1; /* it is in a dump; its item is among the changes */
} copy;

/* What has happened to an item since its oldest copy was dumped. It is kept as a record. */
typedef struct __attribute__((packed)) {
    short_key key;
    u8 closed; /* that copy was, or else only the item's facts have changed */
} change;

/* A detail is NULL for None, or an object, or the odd address of a short ASCII text with its length
 * before it. An id takes 48 bytes less that way. */
static inline int is_text(const void *detail) { return (uintptr_t)detail & 1; }

static inline void *hold_detail(PyObject *detail) {
    if (!detail || detail == Py_None) return NULL;
    int plain = PyUnicode_CheckExact(detail) && PyUnicode_IS_COMPACT_ASCII(detail) &&
                PyUnicode_GET_LENGTH(detail) <= UINT8_MAX;
    u8 *text = plain ? PyObject_Malloc(1 + PyUnicode_GET_LENGTH(detail)) : NULL;
    if (!text) return Py_NewRef(detail);
    text[0] = (u8)PyUnicode_GET_LENGTH(detail);
    return memcpy(text + 1, PyUnicode_DATA(detail), text[0]);
}

/* Details are plain data, so releasing one runs no code. */
static inline void release_detail(copy *c) {
    if (is_text(c->detail)) PyObject_Free((u8 *)c->detail - 1);
    else Py_XDECREF((PyObject *)c->detail);
    c->detail = NULL;
}

/* A new reference. */
static inline PyObject *detail_of(const copy *c) {
    if (is_text(c->detail)) return PyUnicode_DecodeASCII(c->detail, ((u8 *)c->detail)[-1], NULL);
    return Py_NewRef(c->detail ? (PyObject *)c->detail : Py_None);
}

static inline double earliest_of(const copy *c) { return c->time - c->to_earliest; }
static inline double latest_of(const copy *c) { return c->time - c->to_latest; }

typedef struct {
    u32 hash, item;
} slot;

typedef struct {
    u32 oldest, newest;
    size_t count;
} chain;

typedef struct {
    u32 used, capacity, free;
} pool;

typedef struct {
    item *items;
    id_residue *ids; /* beside each item, or NULL, so that a flow without ids pays nothing */
    copy *copies;
    slot *slots;
    pool item_pool, copy_pool;
    size_t mask, indexed, max_settled;
    size_t old_keys; /* among the items. While there are none, no key is looked up twice */
    u64 salt[2];
    chain open[2], settled;
    u32 cursor[2][CURSORS + 1]; /* the last copy that each has returned */
    u32 last_saved;             /* of the settled items */
    size_t soft[2], held;
    double earliest; /* of the open copies, if it is known */
    int knows_earliest;
    struct {
        char *all;                     /* at most two for each saved copy */
        size_t dumped, used, capacity; /* in bytes */
        int incomplete; /* there was no memory for one */
    } changes;
} store;

static inline item_key key_of(const store *s, const item *it) {
    return (item_key){it->key, it->has_id ? s->ids[it - s->items] : (id_residue){0}};
}

static inline Py_ssize_t key_size(const item_key *key) {
    return key->id.high ? sizeof(item_key) : sizeof(short_key);
}

/* Reads a key as Python has it. Returns 0 if it is none. */
static inline int read_key(const void *packed, Py_ssize_t length, item_key *key) {
    if (length != sizeof(short_key) && length != sizeof(item_key)) return 0;
    key->id = (id_residue){0};
    memcpy(key, packed, length);
    return length == sizeof(short_key) || key->id.high & TOP_BIT;
}

/* The tags 0 and 1 are those of messages without ids. */
static inline int has_old_key(const item *it) { return !it->has_id && it->key.tag > 1; }

/* Writes a record that starts with a short key, and then any id. Returns where the next goes. */
static inline char *put_record(char *to, const void *record, size_t size, id_residue id) {
    memcpy(to, record, size);
    if (!id.high) return to + size;
    ((short_key *)to)->residue[1] ^= TOP_BIT;
    memcpy(to + size, &id, sizeof id);
    return to + size + sizeof id;
}

/* Reads the key of a record of this size. Returns where the next starts. */
static inline const char *take_key(const char *record, size_t size, item_key *key) {
    *key = (item_key){*(const short_key *)record};
    if (!(key->start.residue[1] & TOP_BIT)) return record + size;
    key->start.residue[1] ^= TOP_BIT;
    memcpy(&key->id, record + size, sizeof key->id);
    return record + size + sizeof key->id;
}

/* A short message is its own residue, so the salt keeps chosen ones from sharing a slot. */
static inline u32 hash_of(const store *s, const item_key *key) {
    u64 id = key->start.tag ^ key->id.low ^ key->id.high;
    u64 high = key->start.residue[1] ^ s->salt[1] ^ id * 0x9e3779b97f4a7c15u;
    u128 m = (u128)(key->start.residue[0] ^ s->salt[0]) * high;
    return (u32)((((u64)m ^ (u64)(m >> 64)) * 0x9e3779b97f4a7c15u) >> 32);
}

static inline int has_key(const store *s, u32 number, const item_key *key) {
    const item *it = &s->items[number];
    if (memcmp(&it->key, &key->start, sizeof it->key)) return 0;
    return it->has_id ? !memcmp(&s->ids[number], &key->id, sizeof key->id) : !key->id.high;
}

static inline slot *slot_for(const store *s, const item_key *key, u32 hash) {
    for (size_t at = hash & s->mask;; at = (at + 1) & s->mask) {
        slot *here = &s->slots[at];
        if (!here->item) return here;
        if (here->hash == hash && has_key(s, here->item, key)) return here;
    }
}

static inline PyObject *invalid(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

static inline u32 lookup(const store *s, const item_key *key) {
    return slot_for(s, key, hash_of(s, key))->item;
}

static inline u32 find(const store *s, const void *packed, Py_ssize_t length) {
    item_key key;
    return read_key(packed, length, &key) ? lookup(s, &key) : NONE;
}

/* Cuts a key down to its old one, if the table knows its message only by that. */
static void follow_old_key(const store *s, item_key *key, int apart) {
    if (!s->old_keys || key->start.tag <= 1) return;
    item_key old = {key->start}, other_side = old;
    other_side.start.tag ^= 1;
    if ((lookup(s, &old) || (apart && lookup(s, &other_side))) && !lookup(s, key)) *key = old;
}

static inline u32 next_capacity(const pool *p) {
    return p->capacity ? p->capacity + p->capacity / 2 : 64;
}

static int grow_pool(void **records, pool *p, size_t size) {
    u32 capacity = next_capacity(p);
    void *grown = capacity <= MAX_RECORDS ? PyMem_RawRealloc(*records, capacity * size) : NULL;
    if (!grown) return -1;
    *records = grown;
    p->capacity = capacity;
    if (!p->used) p->used = 1;
    return 0;
}

static int size_ids(store *s, u32 capacity) {
    id_residue *grown = PyMem_RawRealloc(s->ids, capacity * sizeof(id_residue));
    if (grown) s->ids = grown;
    return grown ? 0 : -1;
}

static int grow_items(store *s) {
    if (s->ids && size_ids(s, next_capacity(&s->item_pool)) < 0) return -1;
    return grow_pool((void **)&s->items, &s->item_pool, sizeof(item));
}

/* This comes before the first key with an id's residue is entered. */
static inline int make_room_for_ids(store *s) {
    if (s->ids || size_ids(s, s->item_pool.capacity) == 0) return 0;
    PyErr_NoMemory();
    return -1;
}

static int grow_index(store *s) {
    size_t size = s->slots ? 2 * (s->mask + 1) : 128;
    slot *slots = PyMem_RawCalloc(size, sizeof(slot));
    if (!slots) return -1;
    for (size_t i = 0; s->slots && i <= s->mask; i++) {
        if (!s->slots[i].item) continue;
        size_t at = s->slots[i].hash & (size - 1);
        while (slots[at].item) at = (at + 1) & (size - 1);
        slots[at] = s->slots[i];
    }
    PyMem_RawFree(s->slots);
    s->slots = slots;
    s->mask = size - 1;
    return 0;
}

/* Makes room for one more item and one more copy, so that nothing after it can fail. */
static inline int reserve(store *s) {
    if ((!s->item_pool.free && s->item_pool.used == s->item_pool.capacity && grow_items(s) < 0) ||
        (!s->copy_pool.free && s->copy_pool.used == s->copy_pool.capacity &&
         grow_pool((void **)&s->copies, &s->copy_pool, sizeof(copy)) < 0) ||
        (s->indexed * 8 >= s->mask * 5 && grow_index(s) < 0)) {
        PyErr_NoMemory();
        return -1;
    }
    return 0;
}

static inline int reserve_for(store *s, const item_key *key) {
    return key->id.high && make_room_for_ids(s) < 0 ? -1 : reserve(s);
}

/* Drops a loose item. Later slots move back into the gap, so there are no tombstones. */
static inline void forget(store *s, u32 number) {
    item *it = &s->items[number];
    size_t gap = it->hash & s->mask;
    while (s->slots[gap].item != number) gap = (gap + 1) & s->mask;
    for (size_t at = (gap + 1) & s->mask; s->slots[at].item; at = (at + 1) & s->mask) {
        if (((at - s->slots[at].hash) & s->mask) >= ((at - gap) & s->mask)) {
            s->slots[gap] = s->slots[at];
            gap = at;
        }
    }
    s->slots[gap].item = NONE;
    s->indexed--;
    if (s->old_keys) s->old_keys -= has_old_key(it);
    it->state = FREE;
    it->newer = s->item_pool.free;
    s->item_pool.free = number;
}

#define CHAIN_APPEND(chain, records, number)                                                  \
    do {                                                                                      \
        (records)[number].older = (chain).newest;                                             \
        (records)[number].newer = NONE;                                                       \
        *((chain).newest ? &(records)[(chain).newest].newer : &(chain).oldest) = (number);    \
        (chain).newest = (number);                                                            \
        (chain).count++;                                                                      \
    } while (0)

#define CHAIN_REMOVE(chain, records, number)                                                  \
    do {                                                                                      \
        u32 older_ = (records)[number].older, newer_ = (records)[number].newer;               \
        *(older_ ? &(records)[older_].newer : &(chain).oldest) = newer_;                      \
        *(newer_ ? &(records)[newer_].older : &(chain).newest) = older_;                      \
        (chain).count--;                                                                      \
    } while (0)

static inline void leave_history(store *s, u32 number) {
    if (s->last_saved == number) s->last_saved = s->items[number].older;
    CHAIN_REMOVE(s->settled, s->items, number);
}

/* Finds or makes a key's item, and takes it out of the history. Call reserve() first. */
static inline u32 unsettle(store *s, const item_key *key, u32 hash, double now) {
    slot *place = slot_for(s, key, hash);
    u32 number = place->item;
    if (!number) {
        number = s->item_pool.free ? s->item_pool.free : s->item_pool.used++;
        if (s->item_pool.free) s->item_pool.free = s->items[number].newer;
        s->items[number] = (item){key->start, hash, now, .state = LOOSE, .has_id = !!key->id.high};
        if (key->id.high) s->ids[number] = key->id;
        else if (key->start.tag > 1) s->old_keys++;
        *place = (slot){hash, number};
        s->indexed++;
    } else if (s->items[number].state == SETTLED) {
        leave_history(s, number);
        s->items[number].state = LOOSE;
    }
    return number;
}

static inline void settle(store *s, u32 number) {
    if (s->items[number].state != LOOSE) return;
    s->items[number].state = SETTLED;
    CHAIN_APPEND(s->settled, s->items, number);
    if (s->settled.count > s->max_settled) {
        u32 oldest = s->settled.oldest;
        leave_history(s, oldest);
        forget(s, oldest);
        /* Neighbours in the pool were mostly settled together, so this guess is mostly right. */
        if (oldest + 8 < s->item_pool.used)
            __builtin_prefetch(&s->slots[s->items[oldest + 8].hash & s->mask], 1);
    }
}

/* An item that has nothing to remember takes no room in the history. */
static inline void drop_or_settle(store *s, u32 number) {
    if (s->items[number].state == OPEN || s->items[number].delivered)
        settle(s, number);
    else
        forget(s, number);
}

/* Opens a copy like this one, whose detail is a borrowed object. */
static inline void open_copy(store *s, u32 owner, const copy *like) {
    u32 number = s->copy_pool.free ? s->copy_pool.free : s->copy_pool.used++;
    if (s->copy_pool.free) s->copy_pool.free = s->copies[number].next_same;
    copy *c = &s->copies[number];
    int side = like->side, flags = like->flags;
    *c = *like;
    c->detail = hold_detail(like->detail);
    c->saved = c->noted = 0;
    c->item = owner;
    c->next_same = NONE;
    CHAIN_APPEND(s->open[side], s->copies, number);
    item *it = &s->items[owner];
    *(it->state == OPEN ? &s->copies[it->tail].next_same : &it->head) = number;
    it->tail = number;
    it->state = OPEN;
    it->count++;
    if (earliest_of(c) < s->earliest) s->earliest = earliest_of(c);
    if (flags & SOFT) s->soft[side]++;
    if (flags & RAW) s->held += (size_t)c->size + RAW_OVERHEAD;
}

/* A side's open copies in any order, from NONE to NONE. Where most of the pool is in use, to walk it
 * is far kinder to the cache than to follow the links. */
static inline u32 next_open(const store *s, int side, u32 number) {
    if (s->open[side].count < s->copy_pool.used / 8)
        return number ? s->copies[number].newer : s->open[side].oldest;
    while (++number < s->copy_pool.used)
        if (s->copies[number].item && s->copies[number].side == side) return number;
    return NONE;
}

static void add_change(store *s, const item *it, int closed) {
    if (s->changes.used + sizeof(change) + sizeof(id_residue) > s->changes.capacity) {
        size_t capacity = 2 * s->changes.capacity + 1024;
        char *grown = PyMem_RawRealloc(s->changes.all, capacity);
        s->changes.incomplete |= !grown;
        if (!grown) return;
        s->changes.all = grown, s->changes.capacity = capacity;
    }
    change record = {it->key, closed};
    char *end = put_record(s->changes.all + s->changes.used, &record, sizeof record, key_of(s, it).id);
    s->changes.used = end - s->changes.all;
}

/* An item's facts have changed, though it has neither gained a copy nor lost one. */
static inline void note_facts(store *s, const item *it) {
    copy *head = it->state == OPEN ? &s->copies[it->head] : NULL;
    if (head && head->saved && !head->noted) head->noted = 1, add_change(s, it, 0);
}

/* Closes an open item's oldest copy. */
static inline void close_copy(store *s, item *it) {
    u32 number = it->head;
    copy *c = &s->copies[number];
    if (c->saved) add_change(s, it, 1);
    for (int k = 0; k <= SAVED; k++)
        if (s->cursor[c->side][k] == number) s->cursor[c->side][k] = c->older;
    CHAIN_REMOVE(s->open[c->side], s->copies, number);
    it->head = c->next_same;
    it->count--;
    s->knows_earliest &= earliest_of(c) > s->earliest;
    if (!it->head) it->state = LOOSE;
    if (c->flags & SOFT) s->soft[c->side]--;
    if (c->flags & RAW) s->held -= (size_t)c->size + RAW_OVERHEAD;
    c->next_same = s->copy_pool.free;
    s->copy_pool.free = number;
    c->item = NONE;
    release_detail(c);
}

static inline void close_and_forget(store *s, item *it) {
    close_copy(s, it);
    if (it->state == LOOSE) forget(s, (u32)(it - s->items));
}

static inline item *open_item(store *s, const item_key *key) {
    u32 number = lookup(s, key);
    return number && s->items[number].state == OPEN ? &s->items[number] : NULL;
}

#endif
