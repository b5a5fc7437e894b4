/* Says whether it runs under the library. */
#include <socket_wrapper.h>
#include <stdio.h>

int main(void) {
    socket_wrapper_indicate_no_inet_fd(-1);
    socket_wrapper_indicate_no_inet_fd(1 << 30);
    return puts(socket_wrapper_enabled() ? "on" : "off") < 0;
}
