/* The environment, the lock, forks and exits. auditd/probe/preload.py sets the variables. */
#include "preload.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>

struct settings settings;
unsigned generation, process_number;
char command_line[256];
size_t command_line_size;

static pid_t own_pid;
static struct stat standard_error;
static void (*real_exit)(int);

/* It is held for nanoseconds, so a mutex would cost more than all the rest. A waiter soon sleeps,
 * as the holder may have a lower priority. */
static char held;
static THREAD_LOCAL volatile int holding;

int lock(void) {
    if (holding) return 0;
    holding = 1;
    for (int tries = 0; __atomic_test_and_set(&held, __ATOMIC_ACQUIRE);)
        while (__atomic_load_n(&held, __ATOMIC_RELAXED))
            if (++tries > 2000)
                KEEPING_ERRNO(syscall(SYS_nanosleep, &(struct timespec){0, 20000}, NULL));
    return 1;
}

void unlock(void) {
    __atomic_clear(&held, __ATOMIC_RELEASE);
    holding = 0;
}

/* Once, and only while standard error is what it was at the start, and would not block or signal. */
void complain(const char *what, int error) {
    static int said;
    struct stat now;
    struct pollfd ready = {2, POLLOUT, 0};
    if (settings.watching || said++ || fstat(2, &now) < 0 || now.st_ino != standard_error.st_ino ||
        now.st_dev != standard_error.st_dev || poll(&ready, 1, 0) != 1 || ready.revents != POLLOUT)
        return;
    dprintf(2, "bus-auditd: %s %s: %s\n", what, settings.folder, strerror(error));
}

static void number_process(void) {
    own_pid = getpid();
    process_number = (unsigned)((exact_time() ^ (uint64_t)own_pid << 32) * 0x9e3779b97f4a7c15u >> 32);
}

static THREAD_LOCAL int locked_for_fork;
static void before_fork(void) { locked_for_fork = lock(); }
static void after_fork(void) {
    if (locked_for_fork) unlock();
}

static void in_child(void) {
    generation++;
    KEEPING_ERRNO(number_process(); rings_forget());
    after_fork();
}

/* Lines of "s" or "r", a stem, a flow, a point and a glob, with tabs between. */
static void read_rules(char *text) {
    for (char *line; settings.rule_count < MAX_RULES && (line = strsep(&text, "\n"));) {
        char *fields[4];
        for (int i = 0; i < 4; i++) fields[i] = strsep(&line, "\t");
        if (!line) continue;
        int at = 0;
        while (at < settings.place_count && (strcmp(settings.places[at].flow, fields[2]) ||
                                             strcmp(settings.places[at].point, fields[3])))
            at++;
        settings.places[at] = (place){fields[1], fields[2], fields[3]};
        settings.place_count += at == settings.place_count;
        settings.rules[settings.rule_count++] = (rule){*fields[0] == 's' ? OUT : IN, at, line};
    }
}

/* While a process of the command lives, its agent stays. A mapping holds the lock, since a daemon
 * may close every descriptor. */
static void hold_lifeline(const char *path) {
    int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (fd < 0) return;
    if (flock(fd, LOCK_SH | LOCK_NB) == 0) mmap(NULL, 1, PROT_NONE, MAP_SHARED, fd, 0);
    close(fd);
}

static void read_command_line(void) {
    int fd = open("/proc/self/cmdline", O_RDONLY | O_CLOEXEC);
    ssize_t size = fd < 0 ? 0 : read(fd, command_line, sizeof command_line);
    command_line_size = size < 0 ? 0 : size;
    if (fd >= 0) close(fd);
}

/* Newer glibc headers turn strtoull() into a function that musl lacks. */
static uint64_t read_number(const char *digits) {
    uint64_t number = 0;
    while (*digits >= '0' && *digits <= '9') number = number * 10 + (*digits++ - '0');
    return number;
}

/* glibc and musl export this under different names. Returns whether it has worked. */
static int follow_forks(void) {
    typedef void handler(void);
    int (*of_glibc)(handler *, handler *, handler *, void *) = dlsym(RTLD_DEFAULT, "__register_atfork");
    if (of_glibc) return of_glibc(before_fork, after_fork, in_child, NULL) == 0;
    dlerror(); /* The program must not find this library's error. */
    int (*standard)(handler *, handler *, handler *) = dlsym(RTLD_DEFAULT, "pthread_atfork");
    return standard && standard(before_fork, after_fork, in_child) == 0;
}

static void start(void) {
    static char *rules; /* it stays reachable, for leak checkers */
    const char *folder = getenv("BUS_AUDITD_RINGS"), *limit = getenv("BUS_AUDITD_BUFFER");
    const char *given = getenv("BUS_AUDITD_RULES");
    real_exit = dlsym(RTLD_NEXT, "_exit");
    find_poll();
    find_peer_calls();
    if (!folder || !limit || !given || !(rules = strdup(given))) return;
    settings.watching = !*rules;
    settings.limit = read_number(limit);
    if (settings.watching) settings.places[settings.place_count++] = (place){"watch.all.", "watch", "all"};
    else read_rules(rules);
    fstat(2, &standard_error);
    if (settings.watching) read_command_line();
    number_process();
    hold_lifeline(getenv("BUS_AUDITD_LIFELINE"));
    if (follow_forks()) settings.folder = strdup(folder);
}

/* Another library's constructor may make a socket before this one's has run. */
__attribute__((constructor)) void start_once(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    KEEPING_ERRNO(pthread_once(&once, start));
}

/* The rings stay open, since threads and later destructors may go on. A child of vfork shares them. */
__attribute__((destructor)) static void leave(void) {
    if (!settings.folder || getpid() != own_pid) return;
    sockets_leave();
    rings_leave();
}

/* It is how forked workers end, and no death. */
EXPORT void _exit(int status) {
    leave();
    if (real_exit) real_exit(status);
    for (;;) syscall(SYS_exit_group, status);
}
