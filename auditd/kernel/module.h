/* What every part of the kernel starts and ends with. */
#ifndef AUDITD_MODULE_H
#define AUDITD_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernel is little-endian; the Python twin runs instead"
#endif

typedef uint8_t u8;
typedef uint32_t u32;
typedef uint64_t u64;

/* What a part exports. Each list ends with a null entry, and any may be left out. */
typedef struct {
    PyMethodDef *functions;
    PyTypeObject *types[3];
    struct {
        const char *name;
        long value;
    } constants[3];
    int (*prepare)(void); /* runs first, and is negative on an error */
} exports;

#define CONSTANT(name) {#name, name}

static inline PyObject *make_module(PyModuleDef *definition, const exports *e) {
    if (e->prepare && e->prepare() < 0) return NULL;
    definition->m_methods = e->functions;
    PyObject *module = PyModule_Create(definition);
    for (int i = 0; module && e->types[i]; i++)
        if (PyModule_AddType(module, e->types[i]) < 0) Py_CLEAR(module);
    for (int i = 0; module && e->constants[i].name; i++)
        if (PyModule_AddIntConstant(module, e->constants[i].name, e->constants[i].value) < 0)
            Py_CLEAR(module);
    return module;
}

#define KERNEL_MODULE(name, ...)                                                  \
    PyMODINIT_FUNC PyInit_##name(void) {                                          \
        static PyModuleDef definition = {PyModuleDef_HEAD_INIT, #name, NULL, -1}; \
        return make_module(&definition, &(exports){__VA_ARGS__});                 \
    }

#endif
