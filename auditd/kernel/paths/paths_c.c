/* Finding one value in an encoded message. paths_py.py is the specification.
 *
 * A function that moves through a message returns where it has got to, or NULL if the message is
 * damaged there. Given NULL, it returns NULL.
 */
#include "../escapes.h"

#define MAX_FIELDS 100

/* The arguments of one step into JSON or MessagePack. */
typedef struct {
    const u8 *data, *at, *end, *name;
    Py_ssize_t name_length;
    long long index;
    int indexed;
} step;

static int parse_step(PyObject *args, step *s) {
    PyObject *data, *index;
    Py_ssize_t at;
    if (!PyArg_ParseTuple(args, "Sny#O", &data, &at, &s->name, &s->name_length, &index)) return -1;
    s->data = (const u8 *)PyBytes_AS_STRING(data);
    s->end = s->data + PyBytes_GET_SIZE(data);
    s->at = at >= 0 && at < PyBytes_GET_SIZE(data) ? s->data + at : s->end;
    s->indexed = index != Py_None;
    s->index = s->indexed ? PyLong_AsLongLong(index) : 0;
    return PyErr_Occurred() ? -1 : 0;
}

static PyObject *span(const u8 *data, const u8 *start, const u8 *stop) {
    return start && stop ? Py_BuildValue("nn", start - data, stop - data) : Py_NewRef(Py_None);
}

/* JSON. A bytes object ends with a NUL, which stops every scan. */

enum { SCALAR, GAP, OPEN, CLOSE, QUOTE, END };
static const u8 json_class[256] = {
    [' '] = GAP,  ['\t'] = GAP, ['\r'] = GAP,  ['\n'] = GAP,  [','] = GAP,   [':'] = GAP,
    ['['] = OPEN, ['{'] = OPEN, [']'] = CLOSE, ['}'] = CLOSE, ['"'] = QUOTE, [0] = END,
};

/* Moves past the next child of a container, which begins at `start`. NULL after the last. */
static const u8 *json_next(const u8 *at, const u8 **start) {
    for (Py_ssize_t depth = 0; at;) {
        while (json_class[*at] == GAP) at++;
        if (!depth) *start = at;
        switch (json_class[*at++]) {
        case OPEN: depth++; break;
        case CLOSE: depth--; break;
        case END: return NULL;
        case QUOTE:
            for (; *at != '"'; at++)
                if (!*at || (*at == '\\' && !*++at)) return NULL;
            at++;
            break;
        default:
            while (json_class[*at] == SCALAR) at++;
        }
        if (depth <= 0) return depth ? NULL : at;
    }
    return NULL;
}

static int spells(const u8 *key, const step *s) {
    Py_ssize_t matched = 0;
    if (*key++ != '"') return 0;
    while (*key != '"') {
        u8 meaning[4], *out = meaning;
        if (*key != '\\') *out++ = *key++;
        else if (!read_escape(&key, &out)) return 0;
        for (const u8 *byte = meaning; byte < out; byte++)
            if (matched == s->name_length || s->name[matched++] != *byte) return 0;
    }
    return matched == s->name_length;
}

static PyObject *json_child(PyObject *module, PyObject *args) {
    step s;
    if (parse_step(args, &s) < 0) return NULL;
    while (Py_ISSPACE(*s.at)) s.at++;
    const u8 *start = NULL, *stop = NULL, *key, *value;
    if (*s.at == '{') {
        for (const u8 *at = s.at + 1; (at = json_next(json_next(at, &key), &value));)
            if (spells(key, &s)) start = value, stop = at;
    } else if (*s.at == '[' && s.indexed) {
        if (s.index < 0)
            for (const u8 *at = s.at + 1; (at = json_next(at, &value));) s.index++;
        for (stop = s.at + 1; stop && s.index >= 0; s.index--) stop = json_next(stop, &start);
    }
    return span(s.data, start, stop);
}

/* MessagePack */

enum { OTHER, TEXT, INTEGER, ARRAY, MAP };

/* From the first byte 0xc0 on: the kind, the width of its length, and the bytes that follow anyway. */
static const struct {
    u8 kind, width, more;
} formats[32] = {
    {OTHER},         {OTHER},         {OTHER},         {OTHER},         {TEXT, 1},
    {TEXT, 2},       {TEXT, 4},       {OTHER, 1, 1},   {OTHER, 2, 1},   {OTHER, 4, 1},
    {OTHER, 0, 4},   {OTHER, 0, 8},   {INTEGER, 0, 1}, {INTEGER, 0, 2}, {INTEGER, 0, 4},
    {INTEGER, 0, 8}, {INTEGER, 0, 1}, {INTEGER, 0, 2}, {INTEGER, 0, 4}, {INTEGER, 0, 8},
    {OTHER, 0, 2},   {OTHER, 0, 3},   {OTHER, 0, 5},   {OTHER, 0, 9},   {OTHER, 0, 17},
    {TEXT, 1},       {TEXT, 2},       {TEXT, 4},       {ARRAY, 2},      {ARRAY, 4},
    {MAP, 2},        {MAP, 4},
};

typedef struct {
    int kind;
    const u8 *content;
    u64 inside; /* how many values it holds */
} head;

static inline u64 big_endian(const u8 *at, size_t width) {
    u64 value = 0;
    while (width--) value = value << 8 | *at++;
    return value;
}

static inline const u8 *read_head(const u8 *at, const u8 *end, head *h) {
    if (!at || at == end || *at == 0xc1) return NULL;
    u8 first = *at++;
    if (first < 0x80 || first >= 0xe0) return *h = (head){INTEGER, at - 1}, at;
    u64 length;
    if (first < 0xc0) {
        h->kind = first < 0x90 ? MAP : first < 0xa0 ? ARRAY : TEXT;
        length = first & (h->kind == TEXT ? 31 : 15);
    } else {
        int width = formats[first - 0xc0].width;
        if (end - at < width) return NULL;
        h->kind = formats[first - 0xc0].kind;
        length = big_endian(at, width) + formats[first - 0xc0].more;
        at += width;
    }
    h->content = at;
    h->inside = h->kind == MAP ? 2 * length : h->kind == ARRAY ? length : 0;
    return h->kind >= ARRAY ? at : length > (u64)(end - at) ? NULL : at + length;
}

static const u8 *skip(const u8 *at, const u8 *end, u64 values) {
    /* Each value takes a byte at least, so the first test keeps the count from overflowing. */
    for (head h; at && values; values += h.inside - 1)
        if (values > (u64)(end - at) || !(at = read_head(at, end, &h))) return NULL;
    return at;
}

static int is_key(const u8 *at, const step *s) {
    head h;
    const u8 *stop = read_head(at, s->end, &h);
    if (!stop) return 0;
    Py_ssize_t length = stop - h.content;
    if (h.kind == TEXT) return length == s->name_length && !memcmp(h.content, s->name, length);
    if (h.kind != INTEGER || !s->indexed) return 0;
    u64 value = big_endian(h.content, length);
    int negative = *at >= 0xd0 && *h.content >= 0x80;
    if (negative && length < 8) value |= ~(u64)0 << 8 * length;
    return value == (u64)s->index && negative == (s->index < 0);
}

static PyObject *msgpack_child(PyObject *module, PyObject *args) {
    step s;
    head h;
    if (parse_step(args, &s) < 0) return NULL;
    const u8 *at = read_head(s.at, s.end, &h), *start = NULL, *stop = NULL;
    if (at && h.kind == MAP) {
        for (u64 left = h.inside / 2; left; left--) {
            const u8 *key = at, *value = skip(key, s.end, 1);
            if (!(at = skip(value, s.end, 1))) Py_RETURN_NONE;
            if (is_key(key, &s)) start = value, stop = at;
        }
    } else if (at && h.kind == ARRAY && s.indexed) {
        u64 index = (u64)s.index + (s.index < 0 ? h.inside : 0);
        if (index < h.inside) stop = skip(start = skip(at, s.end, index), s.end, 1);
    }
    return span(s.data, start, stop);
}

/* Protocol Buffers */

enum { VARINT, FIXED64, DELIMITED, GROUP, END_GROUP, FIXED32 };

typedef struct {
    const u8 *start, *stop; /* of the value, once there is one */
    int kind;
    u64 number;
} finding;

static inline const u8 *read_varint(const u8 *at, const u8 *end, u64 *value) {
    *value = 0;
    for (int shift = 0; shift < 70 && at < end; shift += 7) {
        *value |= (u64)(*at & 127) << shift;
        if (*at++ < 128) return at;
    }
    return NULL;
}

/* Returns 0 if the message is damaged. */
static int find_field(const u8 *at, const u8 *end, const u64 *path, int steps, finding *found) {
    Py_ssize_t groups = 0;
    while (at < end) {
        u64 tag, value = 0;
        if (!(at = read_varint(at, end, &tag))) return 0;
        int kind = tag & 7;
        if ((kind == VARINT || kind == DELIMITED) && !(at = read_varint(at, end, &value))) return 0;
        u64 length = kind == DELIMITED ? value : kind == FIXED64 ? 8 : kind == FIXED32 ? 4 : 0;
        groups += (kind == GROUP) - (kind == END_GROUP);
        if (length > (u64)(end - at) || tag < 8 || kind > FIXED32 || groups < 0) return 0;
        const u8 *start = at;
        at += length;
        if (tag >> 3 != *path || groups || kind == END_GROUP) continue;
        if (steps == 1) {
            if (kind != DELIMITED) memcpy(&value, start, length);
            *found = (finding){start, at, kind, value};
        } else if (kind == DELIMITED && !find_field(start, at, path + 1, steps - 1, found)) {
            return 0;
        }
    }
    return !groups;
}

static PyObject *protobuf_field(PyObject *module, PyObject *args) {
    PyObject *message, *given;
    if (!PyArg_ParseTuple(args, "SO!", &message, &PyTuple_Type, &given)) return NULL;
    Py_ssize_t steps = PyTuple_GET_SIZE(given);
    if (!steps || steps > MAX_FIELDS)
        return PyErr_Format(PyExc_ValueError, "the path is empty or too long");
    u64 path[MAX_FIELDS];
    for (Py_ssize_t i = 0; i < steps; i++) {
        path[i] = PyLong_AsUnsignedLongLong(PyTuple_GET_ITEM(given, i));
        if (PyErr_Occurred()) return NULL;
    }
    const u8 *data = (const u8 *)PyBytes_AS_STRING(message);
    finding found = {NULL};
    if (!find_field(data, data + PyBytes_GET_SIZE(message), path, (int)steps, &found) || !found.start)
        Py_RETURN_NONE;
    if (found.kind == DELIMITED) return span(data, found.start, found.stop);
    return PyLong_FromUnsignedLongLong(found.number);
}

static PyMethodDef functions[] = {
    {"json_child", json_child, METH_VARARGS, NULL},
    {"msgpack_child", msgpack_child, METH_VARARGS, NULL},
    {"protobuf_field", protobuf_field, METH_VARARGS, NULL},
    {NULL},
};

KERNEL_MODULE(paths_c, .functions = functions, .constants = {CONSTANT(MAX_FIELDS)})
