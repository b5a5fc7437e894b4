/* Makes each kind of call, down its slow paths too, on a painted stack, and prints the most that one has used. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { DEPTH = 32 << 10, PAINT = 0xa5 };
static long deepest;
static const char *culprit;

/* Paints the stack below the caller's frame; or, the second time, gives how much of that has been written to. */
static __attribute__((noinline)) long survey(int paint) {
    volatile unsigned char *bottom = (unsigned char *)__builtin_frame_address(0) - DEPTH;
    for (long at = 0; at < DEPTH - 256; at++) {
        if (paint) bottom[at] = PAINT;
        else if (bottom[at] != PAINT) return DEPTH - at;
    }
    return 0;
}

#define CALL(call) ({ survey(1); long result = (call), used = survey(0); \
    if (used > deepest) deepest = used, culprit = #call; \
    result; })

static char data[70000];
static const int on = 1, small = 4096;

static void exercise(const char *own, const char *peer, int type) {
    struct sockaddr_in6 at = { AF_INET6, htons(4000) }, to = at, from, nothing = { AF_UNSPEC };
    inet_pton(AF_INET6, own, &at.sin6_addr), inet_pton(AF_INET6, peer, &to.sin6_addr);
    socklen_t size = sizeof from, room = 300;
    int server = CALL(socket(AF_INET6, type, 0)), client = CALL(socket(AF_INET6, type, 0)), set = CALL(epoll_create1(0));
    int waiting[3], file = open("/proc/self/exe", O_RDONLY), count;
    struct epoll_event event = { 0 };
    struct iovec parts[] = { { data, 9 }, { data + 9, 9 } };
    struct mmsghdr batch[2] = { { { &to, sizeof to, parts, 2 } }, { { &to, sizeof to, parts, 2 } } };
    struct msghdr message = { &from, sizeof from, parts, 2, data + 1000, 200 };
    CALL(epoll_ctl(set, EPOLL_CTL_ADD, client, &event));
    CALL(setsockopt(server, SOL_SOCKET, SO_REUSEPORT, &on, 4)), CALL(setsockopt(server, SOL_SOCKET, SO_RCVBUF, &small, 4));
    CALL(setsockopt(server, IPPROTO_IPV6, IPV6_RECVPKTINFO, &on, 4)), CALL(setsockopt(client, IPPROTO_IPV6, IPV6_RECVERR, &on, 4));
    CALL(setsockopt(client, SOL_SOCKET, SO_SNDBUF, &small, 4)), CALL(setsockopt(client, IPPROTO_TCP, TCP_CONGESTION, "reno", 4));
    for (int refused = 0; refused < 3; refused++) CALL(connect(client, (void *)&to, sizeof to)), CALL(send(client, data, 9, MSG_NOSIGNAL));
    CALL(epoll_wait(set, &event, 1, 1)), CALL(recvmsg(client, &message, MSG_ERRQUEUE)), CALL(connect(client, (void *)&nothing, sizeof to));
    CALL(bind(server, (void *)&at, sizeof at)), CALL(listen(server, 1)), CALL(connect(client, (void *)&to, sizeof to));
    int accepted = (type & 15) == SOCK_STREAM ? CALL(accept4(server, (void *)&from, &size, SOCK_NONBLOCK)) : CALL(dup(server));
    CALL(getsockname(accepted, (void *)&from, &size)), CALL(getpeername(client, (void *)&from, &size));
    CALL(getsockopt(client, IPPROTO_TCP, TCP_INFO, data, &room)), CALL(getsockopt(client, SOL_SOCKET, SO_ERROR, data, &room));
    for (int round = 0; round < 15; round++) CALL(write(client, data, 9)), CALL(sendmmsg(client, batch, 2, MSG_NOSIGNAL));
    CALL(send(client, data, 9, MSG_MORE | MSG_NOSIGNAL)), CALL(sendfile(client, file, NULL, 9)), CALL(ioctl(accepted, FIONREAD, &count));
    CALL(recv(accepted, data, 9, MSG_PEEK | MSG_WAITALL)), CALL(recv(accepted, data, 9, MSG_TRUNC));
    for (int round = 0; round < 15; round++) CALL(recvmsg(accepted, &message, MSG_DONTWAIT)), CALL(recvmmsg(accepted, batch, 2, MSG_DONTWAIT, NULL));
    for (int index = 0; index < 3; index++) {
        waiting[index] = CALL(socket(AF_INET6, type | SOCK_NONBLOCK, 0));
        CALL(syscall(SYS_connect, waiting[index], &to, sizeof to)), CALL(send(waiting[index], data, 1, MSG_NOSIGNAL));
    }
    CALL(setsockopt(server, IPPROTO_TCP, TCP_DEFER_ACCEPT, &on, 4)), CALL(shutdown(accepted, SHUT_WR)), CALL(close(accepted));
    struct pollfd entries[] = { { client }, { set, POLLIN }, { server, POLLIN }, { waiting[2], POLLOUT } };
    fd_set writers = { 0 };
    FD_SET(client, &writers), FD_SET(waiting[2], &writers);
    CALL(poll(entries, 2, 2)), CALL(poll(entries, 4, 2)), CALL(select(FD_SETSIZE, NULL, &writers, NULL, &(struct timeval){ 0, 2000 }));
    CALL(epoll_wait(set, &event, 1, 2)), CALL(recv(client, data, 9, MSG_DONTWAIT));
    for (int round = 0; round < 2; round++) CALL(send(client, data, 9, MSG_NOSIGNAL));
    CALL(dup2(server, client)), CALL(shutdown(server, SHUT_RDWR)), CALL(listen(server, 1)), CALL(close_range(3, 999, 0));
    client = CALL(socket(AF_INET6, type, 0));
    CALL(sendto(client, data, 9, MSG_FASTOPEN | MSG_NOSIGNAL, (void *)&to, sizeof to)), CALL(close(client));
    client = CALL(socket(AF_INET6, type, 0)), to.sin6_port = 0;
    CALL(bind(client, (void *)&to, sizeof to)), CALL(close(client));
}

static void *everything(void *unused) {
    for (int type = SOCK_STREAM; type <= SOCK_DGRAM; type++) {
        for (int flags = 0; flags <= SOCK_NONBLOCK; flags += SOCK_NONBLOCK) {
            exercise("::", "::1", type | flags), exercise("::ffff:127.0.0.1", "::ffff:127.0.0.1", type | flags);
            exercise("::", "::ffff:127.0.1.1", type | flags);
        }
    }
    return unused;
}

int main(void) {
    pthread_t thread;
    everything(NULL);
    setenv("SOCKET_WRAPPER_QUIRKS", "none", 1);
    pthread_create(&thread, NULL, everything, NULL), pthread_join(thread, NULL);
    printf("%ld %s\n", deepest, culprit);
}
