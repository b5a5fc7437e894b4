/* Counts what the library spends. For each kind of traffic it prints the system calls of ROUNDS rounds
 * in the steady state, and fails if they allocate. With `connection` it prints those of one connect, accept and
 * close, and with `memory` its private memory in KiB. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { ROUNDS = 100 };
#define CHECK(condition) ((condition) ? (void)0 : (perror(#condition), exit(1)))

static long allocations;
void *__libc_malloc(size_t size);
void *malloc(size_t size) { return allocations++, __libc_malloc(size); }

static int from, to;
static struct sockaddr_storage target, source;
static socklen_t target_size, source_size;
static char data[64];
static struct iovec halves[] = { { data, 32 }, { data + 32, 32 } };

static void read_write(void) { CHECK(write(from, data, 64) == 64 && read(to, data, 64) == 64); }
static void vectors(void) { CHECK(writev(from, halves, 2) == 64 && readv(to, halves, 2) == 64); }
static void send_recv(void) { CHECK(send(from, data, 64, 0) == 64 && recv(to, data, 64, 0) == 64); }

static void addressed(void) {
    source_size = sizeof source;
    CHECK(sendto(from, data, 64, 0, (void *)&target, target_size) == 64);
    CHECK(recvfrom(to, data, 64, 0, (void *)&source, &source_size) == 64);
}

static void messages(void) {
    CHECK(sendmsg(from, &(struct msghdr){ &target, target_size, halves, 2 }, 0) == 64);
    CHECK(recvmsg(to, &(struct msghdr){ &source, sizeof source, halves, 2 }, 0) == 64);
}

static int set, listener;
static void with_poll(void) { CHECK(poll(&(struct pollfd){ to, POLLIN }, 1, 1000) == 1 && poll(&(struct pollfd){ from, POLLOUT }, 1, 0) == 1); }

static void with_select(void) {
    fd_set readers = { 0 }, writers = { 0 };
    FD_SET(to, &readers), FD_SET(from, &writers);
    CHECK(select(to + 1, &readers, NULL, NULL, NULL) == 1 && select(from + 1, NULL, &writers, NULL, NULL) == 1);
}

static void with_epoll(void) {
    struct epoll_event event;
    CHECK(epoll_wait(set, &event, 1, 1000) == 1 && epoll_wait(set, &event, 1, -1) == 1);
}

static void connection(void) {
    int client = socket(target.ss_family, SOCK_STREAM, 0);
    CHECK(connect(client, (void *)&target, target_size) == 0 && close(accept(listener, NULL, NULL)) == 0 && close(client) == 0);
}

static long ticks(void) {
    struct timespec now, tick;
    CHECK(clock_gettime(CLOCK_MONOTONIC_COARSE, &now) == 0 && clock_getres(CLOCK_MONOTONIC_COARSE, &tick) == 0);
    return (now.tv_sec * 1000000000 + now.tv_nsec) / tick.tv_nsec;
}

/* Traces a child between two stops of its own making, and gives the number of system calls that it entered.
 * The library may look at its directory once in each tick of the clock, and those looks are left out. */
static long traced(void (*round)(void), int rounds) {
    long calls = 0, looks = 0, start = ticks();
    int status;
    pid_t child = fork();
    if (child == 0) {
        CHECK(ptrace(PTRACE_TRACEME, 0, 0, 0) == 0);
        round();
        long before = allocations;
        raise(SIGSTOP);
        for (int i = 0; i < rounds; i++) round();
        _exit(allocations != before);
    }
    CHECK(wait(&status) == child && ptrace(PTRACE_SETOPTIONS, child, 0, PTRACE_O_TRACESYSGOOD) == 0);
    for (; WIFSTOPPED(status); ptrace(PTRACE_SYSCALL, child, 0, 0), wait(&status)) {
        struct __ptrace_syscall_info call;
        CHECK(ptrace(PTRACE_GET_SYSCALL_INFO, child, sizeof call, &call) > 0);
        if (call.op == PTRACE_SYSCALL_INFO_ENTRY) calls++, looks += call.entry.nr == SYS_statx;
    }
    CHECK(status == 0);
    long allowed = ticks() - start + 1;
    return calls - (looks < allowed ? looks : allowed);
}

static long count_calls(void (*round)(void)) { return traced(round, ROUNDS) - traced(round, 0); }

static void measure(const char *kind, const char *calls, void (*round)(void)) { printf("%s %s %ld\n", kind, calls, count_calls(round)); }

static void open_pair(int family, int type, int connected) {
    struct sockaddr_in v4 = { AF_INET, 0, { htonl(INADDR_LOOPBACK) } };
    struct sockaddr_in6 v6 = { .sin6_family = AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT };
    from = socket(family, type, 0), to = socket(family, type, 0), target_size = sizeof target;
    CHECK(bind(to, family == AF_INET ? (void *)&v4 : (void *)&v6, sizeof v6) == 0);
    CHECK(getsockname(to, (void *)&target, &target_size) == 0 && (type == SOCK_DGRAM || listen(to, 1) == 0));
    CHECK(!connected || connect(from, (void *)&target, target_size) == 0);
    if (type == SOCK_STREAM) to = accept(listener = to, NULL, NULL);
}

static void print_private_memory(void) {
    long total = 0, size;
    char line[128];
    FILE *file = fopen("/proc/self/smaps_rollup", "r");
    while (fgets(line, sizeof line, file)) total += sscanf(line, "Anonymous: %ld", &size) == 1 ? size : 0;
    printf("%ld\n", total);
}

int main(int count, char **arguments) {
    if (count > 1 && strcmp(arguments[1], "connection") == 0) return open_pair(AF_INET, SOCK_STREAM, 1), printf("%ld\n", count_calls(connection) / ROUNDS), 0;
    if (count > 1) return open_pair(AF_INET, SOCK_DGRAM, 0), addressed(), print_private_memory(), 0;
    for (int family = AF_INET; family <= AF_INET6; family += AF_INET6 - AF_INET) {
        for (int type = SOCK_STREAM; type <= SOCK_DGRAM; type++) {
            const char *kind = type == SOCK_STREAM ? "tcp" : "connected udp";
            open_pair(family, type, 1);
            measure(kind, "read", read_write), measure(kind, "readv", vectors), measure(kind, "recv", send_recv);
            set = epoll_create1(0);
            CHECK(write(from, data, 64) == 64 && epoll_ctl(set, EPOLL_CTL_ADD, to, &(struct epoll_event){ EPOLLIN }) == 0);
            measure(kind, "poll", with_poll), measure(kind, "select", with_select), measure(kind, "epoll", with_epoll);
        }
        open_pair(family, SOCK_DGRAM, 0);
        measure("udp", "recvfrom", addressed), measure("udp", "recvmsg", messages);
    }
    from = open("/dev/null", O_WRONLY), to = open("/dev/zero", O_RDONLY);
    measure("file", "read", read_write);
}
