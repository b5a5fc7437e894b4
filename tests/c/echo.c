// A server and its client, for the tests of a lab's hosts.
//
// serve PORT: greets each caller with the host's name and then reads on, and echoes datagrams.
// detach PORT: the same, as a daemon that has reset its limits as a login does.
// call NAME PORT: sends nothing, and prints all that comes back.
#define _GNU_SOURCE
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#define MUST(x) do { if (!(x)) { perror(#x); exit(1); } } while (0)

static int open_socket(const char *name, const char *port, int type) {
    struct addrinfo *found, hints = { .ai_flags = AI_PASSIVE, .ai_family = AF_INET, .ai_socktype = type };
    MUST(!getaddrinfo(name, port, &hints, &found));
    int fd = socket(AF_INET, type, 0);
    MUST(!(name ? connect(fd, found->ai_addr, found->ai_addrlen) : bind(fd, found->ai_addr, found->ai_addrlen)));
    return fd;
}

static void serve(const char *port) {
    struct pollfd all[64] = { { open_socket(NULL, port, SOCK_STREAM), POLLIN }, { open_socket(NULL, port, SOCK_DGRAM), POLLIN } };
    char text[256];
    MUST(!listen(all[0].fd, 9));
    for (int count = 2; poll(all, count, -1) > 0;) {
        struct sockaddr from;
        socklen_t len = sizeof from;
        if (all[1].revents) {
            ssize_t got = recvfrom(all[1].fd, text, sizeof text, 0, &from, &len);
            sendto(all[1].fd, text, got, 0, &from, len);
        }
        for (int n = count - 1; n >= 2; n--)
            if (all[n].revents && read(all[n].fd, text, sizeof text) <= 0) close(all[n].fd), all[n] = all[--count];
        if (all[0].revents && count < 64) {
            all[count] = (struct pollfd){ accept(all[0].fd, NULL, NULL), POLLIN };
            gethostname(text, sizeof text);
            send(all[count++].fd, text, strlen(text), MSG_NOSIGNAL);
        }
    }
}

static void call(const char *name, const char *port) {
    char text[256];
    ssize_t got;
    int fd = open_socket(name, port, SOCK_STREAM);
    shutdown(fd, SHUT_WR);
    while ((got = read(fd, text, sizeof text)) > 0) fwrite(text, 1, got, stdout);
    MUST(got == 0);
    puts("");
}

int main(int argc, char **argv) {
    MUST(argc > 2);
    if (!strcmp(argv[1], "detach")) MUST(!setrlimit(RLIMIT_LOCKS, &(struct rlimit){ RLIM_INFINITY, RLIM_INFINITY }) && !daemon(0, 0));
    if (!strcmp(argv[1], "call")) call(argv[2], argv[3]);
    else serve(argv[2]);
}
