/* An ordinary server and client, which know nothing of socket_wrapper. They talk on port 7, over TCP and UDP.
 *
 * Usage: demo server | demo client HOST */
#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static long must(long result, const char *call) {
    if (result < 0) perror(call), exit(1);
    return result;
}

static void say(const char *who, const char *protocol, const char *text, const struct sockaddr_in *from) {
    printf("%s: %s \"%s\" from %s:%d\n", who, protocol, text, inet_ntoa(from->sin_addr), ntohs(from->sin_port));
    fflush(stdout);
}

/* Prints what arrives on `fd`, and gives its sender. */
static struct sockaddr_in hear(const char *who, const char *protocol, int fd) {
    char text[32] = "";
    struct sockaddr_in from;
    socklen_t size = sizeof from;
    must(recvfrom(fd, text, sizeof text - 1, 0, (struct sockaddr *)&from, &size), "recvfrom");
    if (size == 0) size = sizeof from, must(getpeername(fd, (struct sockaddr *)&from, &size), "getpeername");
    say(who, protocol, text, &from);
    return from;
}

static void serve(int tcp, int udp, const struct sockaddr *any) {
    must(bind(udp, any, sizeof(struct sockaddr_in)), "bind");
    must(bind(tcp, any, sizeof(struct sockaddr_in)), "bind");
    must(listen(tcp, 1), "listen");
    int connection = must(accept(tcp, NULL, NULL), "accept");
    hear("server", "TCP", connection);
    must(write(connection, "welcome", 7), "write");
    close(connection);
    struct sockaddr_in client = hear("server", "UDP", udp);
    must(sendto(udp, "pong", 4, 0, (struct sockaddr *)&client, sizeof client), "sendto");
}

static void call(int tcp, int udp, const struct sockaddr *server) {
    int patience = 2000;
    must(setsockopt(tcp, IPPROTO_TCP, TCP_USER_TIMEOUT, &patience, sizeof patience), "setsockopt");
    /* The server may still be starting. */
    for (int tries = 0; connect(tcp, server, sizeof(struct sockaddr_in)) != 0; tries++, usleep(50000))
        if (errno != ECONNREFUSED || tries == 400) must(-1, "client: connect");
    must(write(tcp, "hello", 5), "write");
    hear("client", "TCP", tcp);
    must(sendto(udp, "ping", 4, 0, server, sizeof(struct sockaddr_in)), "sendto");
    hear("client", "UDP", udp);
}

int main(int count, char **arguments) {
    int serving = count == 2 && strcmp(arguments[1], "server") == 0;
    if (!serving && count != 3) return fputs("usage: demo server | demo client HOST\n", stderr), 2;
    struct addrinfo wanted = { .ai_family = AF_INET, .ai_flags = AI_PASSIVE }, *found;
    int error = getaddrinfo(serving ? NULL : arguments[2], "7", &wanted, &found);
    if (error) return fprintf(stderr, "%s: %s\n", arguments[count - 1], gai_strerror(error)), 2;
    alarm(60);
    int tcp = must(socket(AF_INET, SOCK_STREAM, 0), "socket"), udp = must(socket(AF_INET, SOCK_DGRAM, 0), "socket");
    (serving ? serve : call)(tcp, udp, found->ai_addr);
    freeaddrinfo(found);
    return close(tcp) || close(udp);
}
