/* Finds the libzmq that a caller would have reached without this library.
 *
 * pyzmq's wheel loads its own copy privately, under another name, so RTLD_NEXT misses it, and a
 * process may hold several copies. */
#include "preload.h"

#include <dlfcn.h>
#include <link.h>

enum { MAX_LIBRARIES = 16, MAX_CALLERS = 256 };

/* Both tables only grow. A slot is claimed first, and published by its last field. */
static library libraries[MAX_LIBRARIES];
static unsigned library_count;
static struct {
    const void *caller;
    const library *zmq;
} callers[MAX_CALLERS];
static unsigned caller_count;

static int unsupported(void) { return errno = ENOTSUP, -1; }
static void *no_socket(void *context, int type) { return errno = ENOTSUP, NULL; }

#define FAILING(result, name, ...) .name = (result(*)(__VA_ARGS__))(void (*)(void))unsupported,
static const library none = {ZMQ_FUNCTIONS(FAILING).socket = no_socket};

/* It takes none of the loader's locks, so libzmq's own threads may call it. */
static const library *holding(const void *address) {
    unsigned count = LOAD(library_count);
    for (unsigned i = 0; i < count && i < MAX_LIBRARIES; i++) {
        uintptr_t end = LOAD(libraries[i].end);
        if ((uintptr_t)address < end && (uintptr_t)address >= libraries[i].start) return &libraries[i];
    }
    return NULL;
}

int in_library(const void *address) { return holding(address) != NULL; }

/* The program, or one of its shared libraries. */
typedef struct {
    int order; /* of loading. The program is 0 */
    const char *name;
    uintptr_t start, end;
} object;

/* It is for the object that holds `address`, or with no address, for the one at `order`. */
typedef struct {
    uintptr_t address;
    int order;
    object seen;
} search;

static int look_at(struct dl_phdr_info *info, size_t size, void *data) {
    search *wanted = data;
    object *it = &wanted->seen;
    *it = (object){it->order + 1, info->dlpi_name, UINTPTR_MAX, 0};
    for (int i = 0; i < info->dlpi_phnum; i++) {
        if (info->dlpi_phdr[i].p_type != PT_LOAD) continue;
        uintptr_t start = info->dlpi_addr + info->dlpi_phdr[i].p_vaddr;
        if (start < it->start) it->start = start;
        it->end = start + info->dlpi_phdr[i].p_memsz;
    }
    if (!wanted->address) return it->order == wanted->order;
    return wanted->address >= it->start && wanted->address < it->end;
}

/* If there is none, the result has an order of -1 and no name. */
static object find_object(const void *address, int order) {
    search wanted = {(uintptr_t)address, order, {.order = -1}};
    return dl_iterate_phdr(look_at, &wanted) ? wanted.seen : (object){.order = -1};
}

static object object_at(const void *address) { return find_object(address, -1); }
static object object_after(object earlier) { return find_object(NULL, earlier.order + 1); }

static void *handle_of(object it) {
    return it.order > 0 && *it.name ? dlopen(it.name, RTLD_LAZY | RTLD_NOLOAD) : NULL;
}

/* The handle is never closed, so that the functions stay. */
static const library *library_at(const void *symbol) {
    const library *found = holding(symbol);
    if (found || !symbol) return found;
    object copy = object_at(symbol);
    void *handle = handle_of(copy);
    if (!handle) return NULL;
    unsigned slot = __atomic_fetch_add(&library_count, 1, __ATOMIC_ACQ_REL);
    if (slot >= MAX_LIBRARIES) return holding(symbol);
    library *zmq = &libraries[slot];
    void *function;
#define RESOLVE(result, name, ...) \
    zmq->name = (function = dlsym(handle, "zmq_" #name)) ? function : (void *)none.name;
    ZMQ_FUNCTIONS(RESOLVE)
    zmq->start = copy.start;
    STORE(zmq->end, copy.end);
    return zmq;
}

/* This library does not stand in for that function, so it marks a real copy. */
static void *mark_among_dependencies(object it) {
    void *handle = handle_of(it);
    void *mark = handle ? dlsym(handle, "zmq_version") : NULL;
    if (handle) dlclose(handle);
    return mark;
}

/* The loader looks in the global scope first, as it was when the caller was loaded. */
static void *mark_for(const void *caller) {
    object calling = object_at(caller);
    void *global = dlsym(RTLD_NEXT, "zmq_version");
    void *own = mark_among_dependencies(calling);
    if (global && (!own || object_at(global).order <= calling.order)) return global;
    if (own) return own;
    /* A tail call has hidden the caller, so the first copy must do. */
    for (object it = object_at(libraries); it.name && !own; it = object_after(it))
        own = mark_among_dependencies(it);
    return own;
}

__attribute__((noinline)) const library *library_for(const void *caller) {
    unsigned count = LOAD(caller_count);
    for (unsigned i = 0; i < count && i < MAX_CALLERS; i++)
        if (LOAD(callers[i].caller) == caller) return callers[i].zmq;
    const library *zmq = holding(caller);
    if (!zmq) KEEPING_ERRNO(zmq = library_at(mark_for(caller)); dlerror());
    if (!zmq) return &none;
    unsigned slot = count < MAX_CALLERS ? __atomic_fetch_add(&caller_count, 1, __ATOMIC_ACQ_REL) : count;
    if (slot < MAX_CALLERS) {
        callers[slot].zmq = zmq;
        STORE(callers[slot].caller, caller);
    }
    return zmq;
}

/* A live socket starts with a pointer into its library. libzmq would read that memory too. */
__attribute__((noinline, no_sanitize("address", "thread", "undefined")))
const library *library_of(void *socket, const void *caller) {
    const library *zmq = socket ? holding(*(void **)socket) : NULL;
    return zmq ? zmq : library_for(caller);
}
