/* The residue of a JSON text. json_py.py and trees.py are the specification.
 *
 * Each function that reads returns 0 when the text is not JSON, or when memory ran out. Only the
 * second sets an exception.
 */
#include "../escapes.h"
#include "../siphash.h"

#include <math.h>

#define MAX_DEPTH 128
#define MAX_BYTES (64 * 1024 * 1024)
#define MAX_EXPONENT_DIGITS 15
/* Ordinary data is no taller. The weights of greater heights are derived as they are needed. */
#define TABLED_HEIGHTS 64
/* A normalised number outgrows its literal by at most a sign, 17 digits and an exponent. */
#define NUMBER_ROOM 48
/* An object with this many members drops its repeated names, and again at four times what is left. */
#define MANY_MEMBERS 4096

typedef struct {
    u128 value;
    uint32_t height;
} node;

/* Members are sorted, so all of an object's are held. Packing saves a sixth of that. */
typedef struct __attribute__((packed, aligned(8))) {
    u128 name, value;
    uint32_t height, place; /* `place` is the number of bytes that follow it */
} member;

/* Neighbours are paired as they come, so n items leave one whole tree for each bit of n. */
typedef struct {
    size_t first; /* of its trees, in the parser's nodes */
    size_t items;
} run;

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
    int non_finite;
    node *nodes; /* the trees of every open run, and then the value that was just read */
    size_t count, capacity;
    member *members; /* of every open object */
    size_t member_count, member_capacity;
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

static void *grown(void *array, size_t *capacity, size_t item_size) {
    size_t more = *capacity + *capacity / 4 + 32;
    if (!(array = PyMem_Realloc(array, more * item_size))) return PyErr_NoMemory();
    *capacity = more;
    return array;
}

static int push(parser *s, node n) {
    if (s->count == s->capacity) {
        node *nodes = grown(s->nodes, &s->capacity, sizeof(node));
        if (!nodes) return 0;
        s->nodes = nodes;
    }
    s->nodes[s->count++] = n;
    return 1;
}

static void pair_last_two(parser *s) {
    node *right = &s->nodes[--s->count];
    right[-1] = pair(s->reader, right[-1], *right);
}

/* Takes the last node into a run. */
static void extend(parser *s, run *items) {
    for (size_t n = ++items->items; n % 2 == 0; n /= 2) pair_last_two(s);
}

/* Replaces a run with the container that holds it. */
static int close_run(parser *s, const run *items, const char *brackets) {
    const Reader *r = s->reader;
    if (!items->items) return push(s, leaf(r, r->symbol, brackets, 2));
    while (s->count > items->first + 1) pair_last_two(s);
    s->nodes[items->first] = pair(r, leaf(r, r->symbol, brackets, 1), s->nodes[items->first]);
    return 1;
}

/* Takes the last two nodes as a name and its value. */
static int add_member(parser *s) {
    if (s->member_count == s->member_capacity) {
        member *members = grown(s->members, &s->member_capacity, sizeof(member));
        if (!members) return 0;
        s->members = members;
    }
    node *name = &s->nodes[s->count -= 2];
    s->members[s->member_count++] =
        (member){name->value, name[1].value, name[1].height, (uint32_t)(s->end - s->at)};
    return 1;
}

static int by_name(const void *left, const void *right) {
    const member *a = left, *b = right;
    if (a->name != b->name) return a->name < b->name ? -1 : 1;
    return (a->place > b->place) - (a->place < b->place);
}

/* Sorts the members from `first` on. Of those with one name, the nearest to the end is kept. */
static void sort_members(parser *s, size_t first) {
    if (s->member_count - first < 2) return;
    member *members = s->members;
    qsort(members + first, s->member_count - first, sizeof(member), by_name);
    size_t last = first;
    for (size_t i = first + 1; i < s->member_count; i++)
        if (members[i].name != members[last].name) members[++last] = members[i];
    s->member_count = last + 1;
}

/* Strings */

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
        } else if (!read_escape(&at, &out)) {
            return 0;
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

static inline int read_symbol(parser *s, const char *spelling, const char *name) {
    if (strncmp((const char *)s->at, spelling, strlen(spelling))) return 0;
    s->at += strlen(spelling);
    return push(s, leaf(s->reader, s->reader->symbol, name, strlen(name)));
}

static int read_value(parser *s, int depth);

static int read_array(parser *s, int depth) {
    run items = {s->count};
    if (!take(s, ']')) {
        do {
            if (!read_value(s, depth)) return 0;
            extend(s, &items);
        } while (take(s, ','));
        if (!take(s, ']')) return 0;
    }
    return close_run(s, &items, "[]");
}

static int read_object(parser *s, int depth) {
    size_t first = s->member_count, many = MANY_MEMBERS;
    if (!take(s, '}')) {
        do {
            if (s->member_count - first == many) {
                sort_members(s, first);
                many = Py_MAX(MANY_MEMBERS, 4 * (s->member_count - first));
            }
            if (!(peek(s) == '"' && read_string(s) && take(s, ':'))) return 0;
            if (!read_value(s, depth) || !add_member(s)) return 0;
        } while (take(s, ','));
        if (!take(s, '}')) return 0;
    }
    sort_members(s, first);
    run items = {s->count};
    for (size_t i = first; i < s->member_count; i++) {
        if (!push(s, (node){s->members[i].name})) return 0;
        extend(s, &items);
        if (!push(s, (node){s->members[i].value, s->members[i].height})) return 0;
        extend(s, &items);
    }
    s->member_count = first;
    return close_run(s, &items, "{}");
}

static int read_value(parser *s, int depth) {
    uint8_t first = peek(s);
    if (first == '"') return read_string(s);
    if (first == 't') return read_symbol(s, "true", "true");
    if (first == 'f') return read_symbol(s, "false", "false");
    if (first == 'n') return read_symbol(s, "null", "null");
    if (s->non_finite) {
        if (first == 'N') return read_symbol(s, "NaN", "nan");
        if (first == 'I') return read_symbol(s, "Infinity", "inf");
        if (first == '-' && s->at[1] == 'I') return read_symbol(s, "-Infinity", "-inf");
    }
    if (first != '[' && first != '{') return read_number(s);
    if (depth == MAX_DEPTH) return 0;
    s->at++;
    return first == '[' ? read_array(s, depth + 1) : read_object(s, depth + 1);
}

static PyObject *Reader_read(Reader *self, PyObject *args) {
    PyObject *data;
    u128 envelope;
    int non_finite = 0;
    if (!PyArg_ParseTuple(args, "SO&|p", &data, u128_from_int, &envelope, &non_finite)) return NULL;
    Py_ssize_t length = PyBytes_GET_SIZE(data);
    if (length > MAX_BYTES) Py_RETURN_NONE;
    const uint8_t *text = (const uint8_t *)PyBytes_AS_STRING(data);
    parser s = {self, text, text + length, PyMem_Malloc(length + NUMBER_ROOM), non_finite};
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
    PyMem_Free(s.members);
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

static const PyTypeObject ReaderType = {
    .tp_name = "auditd.kernel.json.json_c.Reader",
    .tp_basicsize = sizeof(Reader),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Reader_new,
    .tp_methods = Reader_methods,
};

KERNEL_MODULE(json_c, .types = {&ReaderType},
              .constants = {CONSTANT(MAX_DEPTH), CONSTANT(MAX_BYTES)})
