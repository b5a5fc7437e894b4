/* What grows with the load. Run it under a wrapper, except for `bare`.
 *
 *   scale sockets COUNT    nanoseconds per bind, connect and send with COUNT sockets open
 *   scale bare COUNT       the same with Unix sockets in $SOCKET_WRAPPER_DIR
 *   scale crowd COUNT      nanoseconds per socket to bind, send to and close COUNT UDP sockets on one port
 *   scale epoll COUNT      nanoseconds per event in an epoll set of COUNT connections
 *   scale pending COUNT    nanoseconds per event in an epoll set with COUNT connects behind a full backlog
 *   scale append BYTES     nanoseconds to append BYTES to a file in $SOCKET_WRAPPER_DIR: a capture's floor
 *   scale capture BYTES    private KiB after moving BYTES over TCP */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (perror(#condition), exit(1)))

enum { BATCH = 250, BATCHES = 8 };

struct end { int fd; socklen_t size; union { struct sockaddr any; struct sockaddr_in ip; struct sockaddr_un file; } at; };

static int family = AF_INET;

static double nanoseconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static struct end open_end(int type) {
    struct end end = { socket(family, type, 0), sizeof end.at.ip, { .ip = { family, 0, { htonl(INADDR_LOOPBACK) } } } };
    if (family == AF_UNIX) {
        snprintf(end.at.file.sun_path, sizeof end.at.file.sun_path, "%s/%07d", getenv("SOCKET_WRAPPER_DIR"), end.fd);
        end.size = SUN_LEN(&end.at.file);
    }
    CHECK(bind(end.fd, &end.at.any, end.size) == 0);
    CHECK(getsockname(end.fd, &end.at.any, &(socklen_t){ end.size }) == 0);
    CHECK(type == SOCK_DGRAM || listen(end.fd, 128) == 0);
    return end;
}

static void connect_to(const struct end *server, int fds[2]) {
    CHECK(connect(fds[0] = socket(family, SOCK_STREAM, 0), &server->at.any, server->size) == 0);
    CHECK((fds[1] = accept(server->fd, NULL, NULL)) >= 0);
}

/* Half of the open sockets are bound UDP ones, and half are ends of connections. */
static void with_sockets(int count) {
    struct end server = open_end(SOCK_STREAM), *held = calloc(count / 2 + BATCH * BATCHES, sizeof *held);
    int fds[BATCH][2], bound = count / 2;
    double binding = 0, connecting = 0, sending = 0, start;
    char data[64] = "";
    for (int i = 0; i < count / 2; i++) held[i] = open_end(SOCK_DGRAM);
    for (int i = 0; i < count / 4; i++) connect_to(&server, fds[0]);

    /* Every socket sends to its neighbour. The first pass only warms up. */
    int passes = 150000 / bound;
    for (int pass = 0; pass <= passes; pass++) {
        start = nanoseconds();
        for (int i = 0; i < bound; i++) {
            struct end *to = &held[(i + 1) % bound];
            CHECK(sendto(held[i].fd, data, 64, 0, &to->at.any, to->size) == 64 && recv(to->fd, data, 64, 0) == 64);
        }
        sending += pass ? nanoseconds() - start : 0;
    }
    for (int batch = 0; batch < BATCHES; batch++) {
        start = nanoseconds();
        for (int i = 0; i < BATCH; i++) connect_to(&server, fds[i]);
        connecting += nanoseconds() - start;
        for (int i = 0; i < BATCH; i++) close(fds[i][0]), close(fds[i][1]);
    }
    /* Nothing is closed here: ext4 is slow to reuse an inode that was just freed, with or without a wrapper. */
    start = nanoseconds();
    for (int i = 0; i < 2 * BATCH; i++) held[bound + i] = open_end(SOCK_DGRAM);
    binding = nanoseconds() - start;
    printf("%.0f %.0f %.0f\n", binding / (2 * BATCH), connecting / (BATCH * BATCHES), sending / passes / bound);
}

static void with_crowd(int count) {
    struct sockaddr_in at = { AF_INET, htons(53), { htonl(INADDR_LOOPBACK) } };
    int *fds = calloc(count, sizeof *fds), on = 1, sender = open_end(SOCK_DGRAM).fd;
    double start = nanoseconds();
    for (int i = 0; i < count; i++) {
        CHECK(setsockopt(fds[i] = socket(AF_INET, SOCK_DGRAM, 0), SOL_SOCKET, SO_REUSEPORT, &on, sizeof on) == 0);
        CHECK(bind(fds[i], (void *)&at, sizeof at) == 0 && sendto(sender, "x", 1, 0, (void *)&at, sizeof at) == 1);
    }
    for (int i = 0; i < count; i++) close(fds[i]);
    printf("%.0f\n", (nanoseconds() - start) / count);
}

/* The same few connections are busy whatever the size of the set, so that the processor's caches play no part. */
static void with_epoll(int count) {
    enum { BUSY = 32, EVENTS = 100000 };
    struct end server = open_end(SOCK_STREAM);
    int (*fds)[2] = calloc(count / 2, sizeof *fds), set = epoll_create1(0);
    struct epoll_event event;
    for (int i = 0; i < count; i++) {
        if (i % 2 == 0) connect_to(&server, fds[i / 2]);
        CHECK(epoll_ctl(set, EPOLL_CTL_ADD, fds[i / 2][i % 2], &(struct epoll_event){ EPOLLIN, { .fd = fds[i / 2][i % 2] } }) == 0);
    }
    double start = nanoseconds();
    for (int i = 0; i < EVENTS; i++)
        CHECK(write(fds[i % BUSY][0], "x", 1) == 1 && epoll_wait(set, &event, 1, -1) == 1 && read(event.data.fd, &event, 1) == 1);
    printf("%.0f\n", (nanoseconds() - start) / EVENTS);
}

static void with_pending(int count) {
    enum { EVENTS = 300000 };
    struct end server = open_end(SOCK_STREAM), full = open_end(SOCK_STREAM);
    int fds[2], set = epoll_create1(0);
    struct epoll_event event;
    connect_to(&server, fds);
    CHECK(listen(full.fd, 0) == 0 && connect(socket(family, SOCK_STREAM, 0), &full.at.any, full.size) == 0);
    CHECK(epoll_ctl(set, EPOLL_CTL_ADD, fds[1], &(struct epoll_event){ EPOLLIN, { .fd = fds[1] } }) == 0);
    for (int i = 0; i < count; i++) {
        int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK, 0);
        CHECK(connect(fd, &full.at.any, full.size) == -1);
        CHECK(epoll_ctl(set, EPOLL_CTL_ADD, fd, &(struct epoll_event){ EPOLLOUT, { .fd = fd } }) == 0);
    }
    double start = nanoseconds();
    for (int i = 0; i < EVENTS; i++)
        CHECK(write(fds[0], "x", 1) == 1 && epoll_wait(set, &event, 1, -1) == 1 && event.data.fd == fds[1] && read(fds[1], &event, 1) == 1);
    printf("%.0f\n", (nanoseconds() - start) / EVENTS);
}

static void append(int bytes) {
    enum { APPENDS = 4000 };
    char *data = memset(malloc(bytes), 1, bytes);
    CHECK(chdir(getenv("SOCKET_WRAPPER_DIR")) == 0);
    int file = open("floor", O_WRONLY | O_APPEND | O_CREAT, 0600);
    double start = nanoseconds();
    for (int i = 0; i < APPENDS; i++) CHECK(write(file, data, bytes) == bytes);
    printf("%.0f\n", (nanoseconds() - start) / APPENDS);
}

static void with_capture(long long bytes) {
    static char data[1 << 16];
    struct end server = open_end(SOCK_STREAM);
    int fds[2];
    connect_to(&server, fds);
    for (; bytes > 0; bytes -= sizeof data)
        CHECK(write(fds[0], data, sizeof data) == sizeof data && recv(fds[1], data, sizeof data, MSG_WAITALL) == sizeof data);
    char line[128];
    long size = 0;
    for (FILE *status = fopen("/proc/self/status", "r"); fgets(line, sizeof line, status);) sscanf(line, "RssAnon: %ld", &size);
    printf("%ld\n", size);
}

int main(int count, char **arguments) {
    if (count == 3 && strcmp(arguments[1], "sockets") == 0) return with_sockets(atoi(arguments[2])), 0;
    if (count == 3 && strcmp(arguments[1], "bare") == 0) return family = AF_UNIX, with_sockets(atoi(arguments[2])), 0;
    if (count == 3 && strcmp(arguments[1], "capture") == 0) return with_capture(atoll(arguments[2])), 0;
    if (count == 3 && strcmp(arguments[1], "crowd") == 0) return with_crowd(atoi(arguments[2])), 0;
    if (count == 3 && strcmp(arguments[1], "epoll") == 0) return with_epoll(atoi(arguments[2])), 0;
    if (count == 3 && strcmp(arguments[1], "pending") == 0) return with_pending(atoi(arguments[2])), 0;
    if (count == 3 && strcmp(arguments[1], "append") == 0) return append(atoi(arguments[2])), 0;
    return fputs("usage: scale sockets|bare|crowd|epoll|pending COUNT | scale append|capture BYTES\n", stderr), 2;
}
