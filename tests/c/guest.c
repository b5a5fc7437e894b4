/* Hosts that are hard on a preloaded library. Each case is correct on the kernel. Usage: guest CASE */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (warn_at(__LINE__), _exit(1)))

static void warn_at(int line) { dprintf(2, "guest.c:%d: failed (%s)\n", line, strerror(errno)); }

struct end { int fd; struct sockaddr_in6 at; };

static struct end open_end(int type) {
    struct end end = { socket(AF_INET6, type, 0), { .sin6_family = AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT } };
    socklen_t size = sizeof end.at;
    CHECK(bind(end.fd, (struct sockaddr *)&end.at, size) == 0);
    CHECK(getsockname(end.fd, (struct sockaddr *)&end.at, &size) == 0);
    return end;
}

static void connect_pair(int type, int fds[2]) {
    struct end server = open_end(type), client = open_end(type);
    CHECK(type == SOCK_DGRAM || listen(server.fd, 1) == 0);
    CHECK(connect(client.fd, (struct sockaddr *)&server.at, sizeof server.at) == 0);
    fds[0] = client.fd;
    fds[1] = type == SOCK_DGRAM ? dup(server.fd) : accept(server.fd, NULL, NULL);
    CHECK(close(server.fd) == 0);
}

/* The second attempt needs a new Unix socket, in the epoll set too. */
static void be_refused_twice(void) {
    struct end deaf = open_end(SOCK_STREAM), client = open_end(SOCK_STREAM | SOCK_NONBLOCK);
    struct epoll_event event = { 0 };
    int set = epoll_create1(0), count;
    CHECK(epoll_ctl(set, EPOLL_CTL_ADD, client.fd, &event) == 0);
    for (int attempt = 0; attempt < 2; attempt++) {
        CHECK(connect(client.fd, (struct sockaddr *)&deaf.at, sizeof deaf.at) < 0 && errno == EINPROGRESS);
        while ((count = epoll_wait(set, &event, 1, 5000)) < 0) CHECK(errno == EINTR);
        CHECK(count == 1 && event.events & EPOLLERR);
        CHECK(connect(client.fd, (struct sockaddr *)&deaf.at, sizeof deaf.at) < 0 && errno == ECONNREFUSED);
    }
    CHECK(close(set) == 0 && close(deaf.fd) == 0 && close(client.fd) == 0);
}

/* Takes the library's deepest paths: a roster, an annex, a courier and a backlog. */
static void exercise(void) {
    for (int type = SOCK_STREAM; type <= SOCK_DGRAM; type++) {
        int fds[2], hops = 9;
        char byte;
        volatile size_t one = 1; /* so that a fortified build calls __recv_chk */
        connect_pair(type, fds);
        CHECK(setsockopt(fds[0], IPPROTO_IPV6, IPV6_UNICAST_HOPS, &hops, sizeof hops) == 0);
        for (char i = 0; i < 13; i++) CHECK(write(fds[0], &i, 1) == 1);
        for (char i = 0; i < 13; i++) CHECK(recv(fds[1], &byte, one, 0) == 1 && byte == i);
        CHECK(close(fds[0]) == 0 && close(fds[1]) == 0);
    }
}

static void await(pid_t child) {
    int status = -1;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static volatile sig_atomic_t interruptions;

static void interrupt(int signal) {
    int kept = errno;
    exercise();
    interruptions++;
    ualarm(300, 0);
    errno = kept;
}

static void in_signal_handlers(void) {
    sigset_t alarm;
    signal(SIGALRM, interrupt);
    ualarm(300, 0);
    while (interruptions < 100) exercise(), be_refused_twice();
    sigemptyset(&alarm), sigaddset(&alarm, SIGALRM), sigprocmask(SIG_BLOCK, &alarm, NULL);
}

static void *exercise_forever(void *unused) {
    for (;;) exercise();
    return NULL;
}

static void after_fork_among_threads(void) {
    pthread_t thread;
    for (int i = 0; i < 2; i++) CHECK(pthread_create(&thread, NULL, exercise_forever, NULL) == 0);
    for (int i = 0; i < 30; i++) {
        pid_t child = fork();
        if (child == 0) exercise(), _exit(0);
        await(child);
    }
    _exit(0);
}

static void in_a_vfork_child(void) {
    int fds[2], null = open("/dev/null", O_WRONLY);
    char got[4];
    connect_pair(SOCK_DGRAM, fds);
    CHECK(write(null, "", 1) == 1);
    pid_t child = vfork();
    if (child == 0) {
        int copy = dup(fds[0]);
        _exit(dup2(null, fds[0]) < 0 || dup2(copy, null) < 0 || write(fds[0], "-", 1) + write(null, "c", 1) != 2 || close_range(3, ~0u, 0));
    }
    await(child);
    CHECK(write(fds[0], "p", 1) == 1 && write(null, "-", 1) == 1);
    CHECK(read(fds[1], got, 4) == 1 && got[0] == 'c' && read(fds[1], got, 4) == 1 && got[0] == 'p');
}

/* The child makes sockets at numbers where its parent has a connection, and a Unix socket in place of a closed one. */
static void with_new_sockets_in_a_vfork_child(void) {
    for (int type = SOCK_STREAM; type <= SOCK_DGRAM; type++) {
        int fds[2], closed[2], own[2];
        char got;
        connect_pair(SOCK_STREAM, fds);
        connect_pair(SOCK_STREAM, closed);
        CHECK(close(closed[0]) == 0 && close(closed[1]) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, own) == 0);
        pid_t child = vfork();
        if (child == 0) {
            close(fds[1]), close(own[0]), close(own[1]), close(closed[1]);
            for (int made = 0; made < 6; made++) socket(AF_INET, type, 0);
            _exit(0);
        }
        await(child);
        CHECK(write(fds[1], "t", 1) == 1 && read(fds[0], &got, 1) == 1 && got == 't');
        CHECK(close(own[0]) == 0 && send(own[1], "u", 1, MSG_NOSIGNAL) < 0 && errno == EPIPE);
        CHECK(close(own[1]) == 0 && close(fds[0]) == 0 && close(fds[1]) == 0);
    }
}

static int cancelled_fds[2];
static void *wait_to_read(void *unused) { return (void *)read(cancelled_fds[1], &(char){ 0 }, 1); }
static void *write_forever(void *unused) {
    for (;;) CHECK(write(cancelled_fds[0], "x", 1) == 1);
    return NULL;
}

static void under_cancellation(void) {
    for (int round = 0; round < 8; round++) {
        pthread_t thread;
        void *result;
        connect_pair(round & 1 ? SOCK_STREAM : SOCK_DGRAM, cancelled_fds);
        CHECK(pthread_create(&thread, NULL, round & 2 ? wait_to_read : write_forever, NULL) == 0);
        usleep(3000);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
        exercise();
    }
}

static void *exercise_once(void *unused) { return exercise(), be_refused_twice(), NULL; }

static void on_a_small_stack(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    setenv("SOCKET_WRAPPER_DEBUGLEVEL", "3", 1);
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 32 << 10); /* refused where the least is more, and then the default holds */
    CHECK(pthread_create(&thread, &attributes, exercise_once, NULL) == 0 && pthread_join(thread, NULL) == 0);
}

static void before_any_constructor(int count, char **arguments) {
    if (count == 2 && strcmp(arguments[1], "outside_main") == 0) exercise();
}
__attribute__((section(".preinit_array"), used)) static void (*early)(int, char **) = before_any_constructor;

static void outside_main(void) { CHECK(atexit(exercise) == 0); }

static int count_entries(const char *path, int below) {
    DIR *directory = opendir(path);
    int count = 0;
    for (struct dirent *entry; (entry = readdir(directory));) count += atoi(entry->d_name) < below;
    closedir(directory);
    return count;
}

static void without_a_trace(void) {
    int descriptors = count_entries("/proc/self/fd", 500);
    errno = 777;
    exercise();
    CHECK(errno == 777);
    CHECK(count_entries("/proc/self/fd", 500) == descriptors && count_entries("/proc/self/task", 1 << 30) == 3);
}

static void through_syscall(void) {
    int fds[2];
    char out[] = "ab", in[2];
    struct iovec parts[] = { { out, 1 }, { out + 1, 1 }, { in, 1 }, { in + 1, 1 } };
    struct sockaddr_in6 from;
    struct mmsghdr messages[4] = { 0 };
    for (int i = 0; i < 4; i++) messages[i].msg_hdr.msg_iov = &parts[i], messages[i].msg_hdr.msg_iovlen = 1;
    messages[3].msg_hdr.msg_name = &from, messages[3].msg_hdr.msg_namelen = sizeof from;
    connect_pair(SOCK_DGRAM, fds);
    CHECK(syscall(SYS_sendmmsg, fds[0], messages, 2, 0) == 2 && syscall(SYS_recvmmsg, fds[1], messages + 2, 2, 0, NULL) == 2);
    CHECK(memcmp(in, out, 2) == 0 && IN6_IS_ADDR_LOOPBACK(&from.sin6_addr) && messages[3].msg_len == 1);
    CHECK(syscall(SYS_close, fds[0]) == 0 && syscall(SYS_close, fds[0]) == -1 && errno == EBADF);
    if (getenv("UID_WRAPPER")) CHECK(seteuid(4321) == 0 && syscall(SYS_geteuid) == 4321);
}

#define ALLOW(call) BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_##call, 0, 1), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)

/* As the unprivileged half of sshd: any call but a few kills the process. */
static void in_a_sandbox(void) {
    int fds[2];
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(read), ALLOW(write), ALLOW(shutdown), ALLOW(close), ALLOW(exit_group), BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
    };
    connect_pair(SOCK_STREAM, fds);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){ sizeof rules / sizeof *rules, rules }) == 0);
    CHECK(write(fds[0], "x", 1) == 1 && read(fds[1], &(char){ 0 }, 1) == 1 && write(1, "", 0) == 0);
    _exit(shutdown(fds[0], SHUT_WR) || close(fds[0]) || close(0));
}

int main(int count, char **arguments) {
#define CASE(name) if (count == 2 && strcmp(arguments[1], #name) == 0) return alarm(60), name(), 0
    CASE(exercise);
    CASE(in_signal_handlers);
    CASE(after_fork_among_threads);
    CASE(in_a_vfork_child);
    CASE(with_new_sockets_in_a_vfork_child);
    CASE(under_cancellation);
    CASE(on_a_small_stack);
    CASE(outside_main);
    CASE(without_a_trace);
    CASE(through_syscall);
    CASE(in_a_sandbox);
    return 2;
}
