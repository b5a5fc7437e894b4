/* What stable Rust cannot do: make and read a va_list, and refer to a symbol that may be missing. */
#include <stdarg.h>
#include <stdbool.h>

/* Weak, so that the loader finds them: a failed dlsym would allocate, perhaps inside the allocator. */
#define OPTIONAL __attribute__((weak, visibility("default")))
OPTIONAL bool uid_wrapper_syscall_valid(long number);
OPTIONAL long uid_wrapper_syscall_va(long number, va_list arguments);

bool swrap_uid_wrapper_handles(long number) {
    return uid_wrapper_syscall_valid && uid_wrapper_syscall_va && uid_wrapper_syscall_valid(number);
}

long swrap_uid_wrapper_syscall(long number, ...) {
    va_list arguments;
    va_start(arguments, number);
    long result = uid_wrapper_syscall_va(number, arguments);
    va_end(arguments);
    return result;
}

void swrap_unpack(va_list arguments, long unpacked[6]) {
    for (int i = 0; i < 6; i++) unpacked[i] = va_arg(arguments, long);
}

/* dprintf and __dprintf_chk, by way of their va_list forms, which the library exports. */
#pragma GCC visibility push(default)
int vdprintf(int fd, const char *format, va_list arguments);
int __vdprintf_chk(int fd, int level, const char *format, va_list arguments);
#pragma GCC visibility pop

int swrap_dprintf(int fd, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    int result = vdprintf(fd, format, arguments);
    va_end(arguments);
    return result;
}

int swrap_dprintf_chk(int fd, int level, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    int result = __vdprintf_chk(fd, level, format, arguments);
    va_end(arguments);
    return result;
}
