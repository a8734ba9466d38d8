/* The residue of a JSON text. json_py.py and trees.py are the specification.
 *
 * Each function that reads returns 0 when the text is not JSON, or when memory ran out. Only the
 * second sets an exception.
 */
#include "siphash.h"

#include <math.h>

#define MAX_DEPTH 128
#define MAX_BYTES (64 * 1024 * 1024)
#define MAX_EXPONENT_DIGITS 15
/* Ordinary data is no taller. The weights of greater heights are derived as they are needed. */
#define TABLED_HEIGHTS 64
/* A normalised number outgrows its literal by at most a sign, 17 digits and an exponent. */
#define NUMBER_ROOM 48

typedef struct {
    u128 value;
    uint32_t height, place; /* `place` makes the sort of an object's members stable */
} node;

typedef struct {
    u128 a, b, c; /* a and b in Montgomery form */
} weights;

typedef struct {
    PyObject_HEAD
    u128 secret, text, number, symbol; /* the last three: residues of a leaf's first frame */
    weights table[TABLED_HEIGHTS];
    field f;
} Reader;

typedef struct {
    const Reader *reader;
    const uint8_t *at, *end; /* a bytes object ends with a NUL, which stops every scan */
    uint8_t *scratch;
    node *nodes; /* the finished children of every open container */
    size_t count, capacity;
} parser;

/* Nodes */

static weights derive(const Reader *r, uint32_t height) {
    u128 w[3];
    for (int n = 0; n < 3; n++) w[n] = siphash(r->secret, 3 * height + n) % r->f.p;
    return (weights){field_montmul(&r->f, w[0], r->f.r_squared),
                     field_montmul(&r->f, w[1], r->f.r_squared), w[2]};
}

static node pair(const Reader *r, node left, node right) {
    uint32_t height = Py_MAX(left.height, right.height) + 1;
    weights w = height < TABLED_HEIGHTS ? r->table[height] : derive(r, height);
    wide sum = {0, 0};
    wide_add_product(&sum, w.a, left.value);
    wide_add_product(&sum, w.b, right.value);
    return (node){field_add(&r->f, field_redc(&r->f, sum), w.c), height};
}

static node leaf(const Reader *r, u128 kind, const void *content, size_t length) {
    return (node){field_append(&r->f, kind, length, content, length)};
}

static int push(parser *s, node n) {
    if (s->count == s->capacity) {
        node *grown = PyMem_Realloc(s->nodes, (s->capacity * 2 + 16) * sizeof(node));
        if (!grown) return PyErr_NoMemory(), 0;
        s->nodes = grown;
        s->capacity = s->capacity * 2 + 16;
    }
    n.place = (uint32_t)s->count;
    s->nodes[s->count++] = n;
    return 1;
}

static int by_name(const void *left, const void *right) {
    const node *a = left, *b = right;
    if (a->value != b->value) return a->value < b->value ? -1 : 1;
    return (a->place > b->place) - (a->place < b->place);
}

/* Replaces the nodes from `first` on with the container that holds them. */
static int close_container(parser *s, size_t first, int object) {
    const Reader *r = s->reader;
    const char *brackets = object ? "{}" : "[]";
    size_t count = s->count - first;
    if (!count) return push(s, leaf(r, r->symbol, brackets, 2));
    node *nodes = s->nodes + first;
    if (object) {
        qsort(nodes, count / 2, 2 * sizeof(node), by_name);
        size_t kept = 0;
        for (size_t i = 0; i < count; i += 2) {
            if (i + 2 < count && nodes[i].value == nodes[i + 2].value) continue;
            nodes[kept++] = nodes[i];
            nodes[kept++] = nodes[i + 1];
        }
        count = kept;
    }
    for (; count > 1; count = (count + 1) / 2)
        for (size_t i = 0; i < count; i += 2)
            nodes[i / 2] = i + 1 < count ? pair(r, nodes[i], nodes[i + 1]) : nodes[i];
    s->count = first;
    return push(s, pair(r, leaf(r, r->symbol, brackets, 1), nodes[0]));
}

/* Strings */

/* The code unit of a \uXXXX escape, or -1. */
static int code_unit(const uint8_t *at) {
    if (at[0] != '\\' || at[1] != 'u') return -1;
    int unit = 0;
    for (int i = 2; i < 6; i++) {
        if (!Py_ISXDIGIT(at[i])) return -1;
        unit = unit * 16 + (at[i] <= '9' ? at[i] - '0' : (at[i] | 32) - 'a' + 10);
    }
    return unit;
}

static uint8_t *write_utf8(uint8_t *out, int code) {
    static const uint8_t lead[] = {0, 0xc0, 0xe0, 0xf0};
    int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    *out++ = lead[more] | code >> 6 * more;
    while (more--) *out++ = 0x80 | (code >> 6 * more & 0x3f);
    return out;
}

/* The length of the well-formed UTF-8 sequence that starts with a byte above 127, or 0. */
static int utf8_length(const uint8_t *at) {
    if (at[0] < 0xc2 || at[0] > 0xf4) return 0;
    if (at[1] < (at[0] == 0xe0 ? 0xa0 : at[0] == 0xf0 ? 0x90 : 0x80)) return 0;
    if (at[1] > (at[0] == 0xed ? 0x9f : at[0] == 0xf4 ? 0x8f : 0xbf)) return 0;
    int length = 2 + (at[0] >= 0xe0) + (at[0] >= 0xf0);
    for (int i = 2; i < length; i++)
        if ((at[i] & 0xc0) != 0x80) return 0;
    return length;
}

static int read_string(parser *s) {
    static const char escapes[] = "\"\\/bfnrt", meanings[] = "\"\\/\b\f\n\r\t";
    const uint8_t *at = s->at + 1;
    uint8_t *out = s->scratch;
    while (*at != '"') {
        if (*at < 0x20) return 0;
        if (*at >= 0x80) {
            int length = utf8_length(at);
            if (!length) return 0;
            while (length--) *out++ = *at++;
        } else if (*at != '\\') {
            *out++ = *at++;
        } else if (at[1] != 'u') {
            const char *escape = memchr(escapes, at[1], sizeof escapes - 1);
            if (!escape) return 0;
            *out++ = meanings[escape - escapes];
            at += 2;
        } else {
            int code = code_unit(at), low;
            if (code < 0) return 0;
            at += 6;
            if ((code & ~0x3ff) == 0xd800 && ((low = code_unit(at)) & ~0x3ff) == 0xdc00) {
                code = 0x10000 + ((code & 0x3ff) << 10) + (low & 0x3ff);
                at += 6;
            }
            out = write_utf8(out, code);
        }
    }
    s->at = at + 1;
    return push(s, leaf(s->reader, s->reader->text, s->scratch, out - s->scratch));
}

/* Numbers */

typedef struct {
    const uint8_t *end; /* of the literal; NULL when there is none */
    size_t length;      /* of the sign and the significant digits, which are in the scratch */
    int64_t scale;
    int integer;
} decimal;

static decimal scan_number(const uint8_t *at, uint8_t *out) {
    decimal d = {.integer = 1};
    size_t sign = *at == '-', length = sign;
    if (sign) *out = *at++;
    if (!Py_ISDIGIT(*at) || (*at == '0' && Py_ISDIGIT(at[1]))) return d;
    for (; Py_ISDIGIT(*at) || (*at == '.' && d.integer && Py_ISDIGIT(at[1])); at++) {
        if (*at == '.') {
            d.integer = 0;
            continue;
        }
        d.scale -= !d.integer;
        if (*at != '0' || length > sign) out[length++] = *at;
    }
    if ((*at | 32) == 'e') {
        int negative = *++at == '-', digits = 0;
        int64_t exponent = 0;
        for (at += negative || *at == '+'; Py_ISDIGIT(*at); at++) {
            if (++digits > MAX_EXPONENT_DIGITS) return d;
            exponent = exponent * 10 + (*at - '0');
        }
        if (!digits) return d;
        d.scale += negative ? -exponent : exponent;
        d.integer = 0;
    }
    for (; length > sign && out[length - 1] == '0'; length--) d.scale++;
    d.length = length > sign ? length : 0;
    d.end = at;
    return d;
}

static uint8_t *write_digits(uint8_t *out, int64_t n) {
    if (n >= 10) out = write_digits(out, n / 10);
    *out = '0' + n % 10;
    return out + 1;
}

static int read_number(parser *s) {
    const uint8_t *literal = s->at;
    decimal d = scan_number(literal, s->scratch);
    if (!(s->at = d.end)) return 0;
    /* Up to 15 digits in a double's normal range are already that double's shortest form. */
    if (!d.integer && (d.length > 15 || d.scale < -290 || d.scale > 290)) {
        char *end;
        double nearest = PyOS_string_to_double((const char *)literal, &end, NULL);
        if (nearest == -1 && PyErr_Occurred()) return 0;
        if (isfinite(nearest)) {
            char *shortest = PyOS_double_to_string(nearest, 'r', 0, 0, NULL);
            if (!shortest) return 0;
            d = scan_number((const uint8_t *)shortest, s->scratch);
            PyMem_Free(shortest);
        }
    }
    uint8_t *out = s->scratch + d.length;
    if (d.length) {
        *out++ = 'e';
        if (d.scale < 0) *out++ = '-';
        out = write_digits(out, Py_ABS(d.scale));
    }
    return push(s, leaf(s->reader, s->reader->number, s->scratch, out - s->scratch));
}

/* Values */

static uint8_t peek(parser *s) {
    while (*s->at == ' ' || *s->at == '\n' || *s->at == '\r' || *s->at == '\t') s->at++;
    return *s->at;
}

static int take(parser *s, uint8_t mark) { return peek(s) == mark && s->at++; }

static int read_symbol(parser *s, const char *name) {
    size_t length = strlen(name);
    if (strncmp((const char *)s->at, name, length)) return 0;
    s->at += length;
    return push(s, leaf(s->reader, s->reader->symbol, name, length));
}

static int read_value(parser *s, int depth) {
    uint8_t first = peek(s);
    if (first == '"') return read_string(s);
    if (first == 't') return read_symbol(s, "true");
    if (first == 'f') return read_symbol(s, "false");
    if (first == 'n') return read_symbol(s, "null");
    if (first != '[' && first != '{') return read_number(s);
    if (depth == MAX_DEPTH) return 0;
    int object = first == '{';
    size_t start = s->count;
    s->at++;
    if (!take(s, object ? '}' : ']')) {
        do {
            if (object && !(peek(s) == '"' && read_string(s) && take(s, ':'))) return 0;
            if (!read_value(s, depth + 1)) return 0;
        } while (take(s, ','));
        if (!take(s, object ? '}' : ']')) return 0;
    }
    return close_container(s, start, object);
}

static PyObject *Reader_read(Reader *self, PyObject *args) {
    PyObject *data;
    u128 envelope;
    if (!PyArg_ParseTuple(args, "SO&", &data, u128_from_int, &envelope)) return NULL;
    Py_ssize_t length = PyBytes_GET_SIZE(data);
    if (length > MAX_BYTES) Py_RETURN_NONE;
    const uint8_t *text = (const uint8_t *)PyBytes_AS_STRING(data);
    parser s = {self, text, text + length, PyMem_Malloc(length + NUMBER_ROOM)};
    if (!s.scratch) return PyErr_NoMemory();
    PyObject *result = NULL;
    if (read_value(&s, 0) && !peek(&s) && s.at == s.end) {
        u128 value = pair(self, (node){envelope % self->f.p}, s.nodes[0]).value;
        result = PyBytes_FromStringAndSize((const char *)&value, RESIDUE_BYTES);
    } else if (!PyErr_Occurred()) {
        result = Py_NewRef(Py_None);
    }
    PyMem_Free(s.scratch);
    PyMem_Free(s.nodes);
    return result;
}

static PyObject *Reader_new(PyTypeObject *type, PyObject *args, PyObject *kwargs) {
    u128 p, secret;
    if (!PyArg_ParseTuple(args, "O&O&", u128_from_int, &p, u128_from_int, &secret)) return NULL;
    Reader *self = (Reader *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    if (field_init(&self->f, p, 0) < 0) {
        Py_DECREF(self);
        return NULL;
    }
    self->secret = secret;
    self->text = field_residue(&self->f, (const uint8_t *)"text", 4);
    self->number = field_residue(&self->f, (const uint8_t *)"number", 6);
    self->symbol = field_residue(&self->f, (const uint8_t *)"symbol", 6);
    for (uint32_t height = 1; height < TABLED_HEIGHTS; height++)
        self->table[height] = derive(self, height);
    return (PyObject *)self;
}

static PyMethodDef Reader_methods[] = {
    {"read", (PyCFunction)Reader_read, METH_VARARGS, NULL},
    {NULL},
};

static PyTypeObject ReaderType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "auditd.kernel.json_c.Reader",
    .tp_basicsize = sizeof(Reader),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Reader_new,
    .tp_methods = Reader_methods,
};

KERNEL_MODULE(json_c, .types = {&ReaderType},
              .constants = {CONSTANT(MAX_DEPTH), CONSTANT(MAX_BYTES)})
