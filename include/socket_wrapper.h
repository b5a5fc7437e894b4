/* The functions that a program may call in socket_wrapper. See socket_wrapper(1).
 *
 * Link with -lsocket_wrapper_noop, whose stubs the preloaded library overrides.
 * SPDX-License-Identifier: BSD-3-Clause */
#ifndef SOCKET_WRAPPER_H
#define SOCKET_WRAPPER_H

#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Whether the library is loaded and SOCKET_WRAPPER_DIR is set now. */
bool socket_wrapper_enabled(void);

/* Forgets what is known of fd. Any number is safe. */
void socket_wrapper_indicate_no_inet_fd(int fd);

/* Makes a socket for Samba's QUIC emulation. It reports `type` and protocol 261, keeps message boundaries, and
 * can listen and accept. Returns the descriptor, or -1 with errno set.
 *
 * The stub library lacks this function: look it up with dlsym(RTLD_DEFAULT, ...). */
int socket_wrapper_ipproto_quic_socket(int family, int type);

#ifdef __cplusplus
}
#endif

#endif
