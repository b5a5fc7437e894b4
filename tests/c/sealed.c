// What tests/lab/seal.rs links statically and runs under the seal. The argument says which part it plays.
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) \
    if (!(condition)) perror(#condition), exit(1)

static struct sockaddr *address(void) {
    static struct sockaddr_in place = { .sin_family = AF_INET };
    place.sin_port = htons(7);
    place.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    return (struct sockaddr *)&place;
}

// Listens, detaches and answers one client.
static void serve(void) {
    int server = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(bind(server, address(), sizeof(struct sockaddr_in)) == 0 && listen(server, 1) == 0);
    CHECK(daemon(1, 0) == 0);
    alarm(60);
    CHECK(write(accept(server, NULL, NULL), "answer\n", 7) == 7);
}

static void ask(void) {
    char answer[16] = "";
    int client = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(connect(client, address(), sizeof(struct sockaddr_in)) == 0 && read(client, answer, 15) > 0);
    fputs(answer, stdout);
}

// Starts this program as gdb does, and reads its code at the first stop.
static void trace(char *program) {
    int status;
    pid_t child = vfork();
    if (child == 0) {
        ptrace(PTRACE_TRACEME, 0, 0, 0);
        execl(program, program, "nothing", NULL);
        _exit(1);
    }
    CHECK(wait(&status) == child && WIFSTOPPED(status) && WSTOPSIG(status) == SIGTRAP);
    long own;
    memcpy(&own, (void *)ask, sizeof own);
    CHECK(ptrace(PTRACE_PEEKTEXT, child, (void *)ask, 0) == own);
    CHECK(ptrace(PTRACE_CONT, child, 0, 0) == 0 && wait(&status) == child && status == 0);
    puts("in place");
}

// Starts this program inside the folder "root", as Go does for a new root, and has it make a socket there.
static void confine(void) {
    int status;
    if (vfork() == 0) {
        if (chroot("root") == 0) execl("/sealed", "sealed", "socket", NULL);
        _exit(1);
    }
    CHECK(wait(&status) > 0 && status == 0);
}

int main(int count, char **words) {
    CHECK(count == 2);
    if (!strcmp(words[1], "serve")) serve();
    if (!strcmp(words[1], "ask")) ask();
    if (!strcmp(words[1], "trace")) trace(words[0]);
    if (!strcmp(words[1], "confine")) confine();
    if (!strcmp(words[1], "socket")) CHECK(bind(socket(AF_INET, SOCK_STREAM, 0), address(), 16) == 0);
    return 0;
}
