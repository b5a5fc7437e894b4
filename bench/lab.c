/* Workloads for the relay, the seal and the LAN. Each prints its figures on one line.
 *
 *   lab bulk PORT | lab round PORT COUNT   nanoseconds for 64 KiB, or the median for a 64-byte round trip, to a server
 *                                          at 127.0.0.10:7000. PORT is that or a proxy's.
 *   lab rate BYTES                         the bits per second at which so many arrive
 *   lab idle COUNT                         the lab's KiB for each idle connection, and nanoseconds for an event
 *   lab crowd COUNT                        the median round trip while so many connects wait behind a full backlog
 *   lab flood COMMAND                      the lab's KiB after sending for a second, and after three more
 *   lab open COUNT                         nanoseconds to open and close a file
 *   lab hosts COUNT SWRAP                  nanoseconds to start each of so many hosts that listen */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define MUST(x) do { if (!(x)) { perror(#x); exit(1); } } while (0)

static char block[65536];

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1e9 + t.tv_nsec;
}

static struct sockaddr_in place(const char *ip, int port) {
    return (struct sockaddr_in){ AF_INET, htons(port), { inet_addr(ip) } };
}

static int listener(const char *ip, int port) {
    struct sockaddr_in at = place(ip, port);
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    MUST(bind(fd, (void *)&at, sizeof at) == 0 && listen(fd, 128) == 0);
    return fd;
}

static int prompt(int fd) {
    MUST(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int)) == 0);
    return fd;
}

static int dial(int port) {
    struct sockaddr_in to = place("127.0.0.10", port);
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    MUST(connect(fd, (void *)&to, sizeof to) == 0);
    return prompt(fd);
}

/* True in a child, which ends with us. */
static int in_child(void) {
    pid_t pid = fork();
    MUST(pid >= 0);
    return pid == 0 && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0;
}

/* Connects to a server that answers each `size` bytes with `reply` bytes. */
static int dial_server(int port, long size, int reply) {
    int server = listener("127.0.0.10", 7000);
    if (!in_child()) return dial(port);
    int fd = prompt(accept(server, NULL, NULL));
    for (long got = 0, n; (n = read(fd, block, sizeof block)) > 0;)
        if ((got += n) == size) { got = 0; MUST(write(fd, block, reply) == reply); }
    _exit(0);
}

/* The time from the first byte's leaving to the news of the last one's arrival. */
static double transfer(int port, long size) {
    int fd = dial_server(port, size, 1);
    double start = now();
    for (long n; size > 0; size -= n) MUST((n = write(fd, block, size < 65536 ? size : 65536)) > 0);
    MUST(read(fd, block, 1) == 1);
    return now() - start;
}

static int ascending(const void *a, const void *b) { return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b); }

static double round_trip(int port, int count) {
    int fd = dial_server(port, 64, 64);
    double *times = calloc(count, sizeof *times);
    for (int i = 0; i < count; i++) {
        double start = now();
        MUST(write(fd, block, 64) == 64 && recv(fd, block, 64, MSG_WAITALL) == 64);
        times[i] = now() - start;
    }
    qsort(times, count, sizeof *times, ascending);
    return times[count / 2];
}

/* The lab's process is the first child of our parent, which is `swrap run`. */
static double memory_of_lab(void) {
    char line[256];
    double size = -1;
    int lab;
    snprintf(line, sizeof line, "/proc/%d/task/%d/children", getppid(), getppid());
    FILE *children = fopen(line, "r");
    MUST(children && fscanf(children, "%d", &lab) == 1 && lab != getpid() && fclose(children) == 0);
    snprintf(line, sizeof line, "/proc/%d/status", lab);
    FILE *status = fopen(line, "r");
    while (fgets(line, sizeof line, status) && sscanf(line, "RssAnon: %lf", &size) != 1) {}
    MUST(size > 0 && fclose(status) == 0);
    return size;
}

static void idle(int count) {
    int server = listener("127.0.0.10", 7000), (*ends)[2] = calloc(count, sizeof *ends);
    double before = memory_of_lab(), start = 0;
    for (int i = 0; i < count; i++) ends[i][0] = dial(7000), ends[i][1] = accept(server, NULL, NULL);
    /* Each carries something once. Then one is timed, while the others are idle. */
    for (int i = 0; i < count + 20000; i++) {
        if (i == count) start = now();
        int *pair = ends[i < count ? i : 0];
        MUST(write(pair[0], block, 64) == 64 && read(pair[1], block, 64) == 64);
    }
    printf("%f %f\n", (memory_of_lab() - before) / count, (now() - start) / 20000);
}

static double beside_crowd(int count) {
    struct sockaddr_in to = place("127.0.0.10", 7002);
    listener("127.0.0.10", 7002);
    for (int i = 0; i < count; i++) {
        int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
        MUST(connect(fd, (void *)&to, sizeof to) == 0 || errno == EINPROGRESS);
    }
    return round_trip(7000, 50000);
}

static double open_many(int count) {
    double start = now();
    for (int i = 0; i < count; i++) MUST(close(open("/etc/passwd", O_RDONLY)) == 0);
    return (now() - start) / count;
}

/* The connection is made before the fault, which `command` sets. */
static void flood(const char *command) {
    int stream = dial_server(7000, 1L << 60, 1), datagrams = socket(AF_INET, SOCK_DGRAM, 0);
    struct sockaddr_in to = place("127.0.0.10", 7000);
    MUST(system(command) == 0);
    for (int seconds = 1; seconds <= 3; seconds += 2) {
        for (double end = now() + seconds * 1e9; now() < end;) {
            send(stream, block, sizeof block, MSG_DONTWAIT);
            MUST(sendto(datagrams, block, 1400, 0, (void *)&to, sizeof to) == 1400);
        }
        printf("%f ", memory_of_lab());
    }
}

/* Listens, says so on `ready`, and waits. */
static void stand_by(int port, int ready) {
    int server = listener("0.0.0.0", port);
    MUST(write(ready, "!", 1) == 1);
    _exit(accept(server, NULL, NULL));
}

/* Starts so many processes that stand by, each on a host of its own. */
static double start_many(int count, const char *swrap, const char *self) {
    int ready[2];
    MUST(pipe(ready) == 0);
    double start = now();
    for (int i = 1; i <= count; i++) {
        if (!in_child()) continue;
        snprintf(block, 16, "%d", i);
        MUST(dup2(ready[1], 1) == 1 && execl(swrap, swrap, "run", "--host", block, self, "listen", NULL) == 0);
    }
    for (int i = 0; i < count; i++) MUST(read(ready[0], block, 1) == 1);
    return (now() - start) / count;
}

int main(int count, char **words) {
    const char *mode = count > 1 ? words[1] : "";
    long number = count > 2 ? atol(words[2]) : 0;
    alarm(100);
    if (!strcmp(mode, "bulk")) printf("%f\n", transfer(number, 1L << 30) / (1 << 14));
    else if (!strcmp(mode, "round") && count == 4) printf("%f\n", round_trip(number, atoi(words[3])));
    else if (!strcmp(mode, "rate")) printf("%f\n", 8e9 * number / transfer(7000, number));
    else if (!strcmp(mode, "idle")) idle(number);
    else if (!strcmp(mode, "crowd")) printf("%f\n", beside_crowd(number));
    else if (!strcmp(mode, "open")) printf("%f\n", open_many(number));
    else if (!strcmp(mode, "flood") && count == 3) flood(words[2]);
    else if (!strcmp(mode, "hosts") && count == 4) printf("%f\n", start_many(number, words[3], words[0]));
    else if (!strcmp(mode, "listen")) stand_by(80, 1);
    else return fputs("usage: see the top of lab.c\n", stderr), 2;
}
