cmake_minimum_required(VERSION 3.14)
project(example C)
enable_testing()

# Sets SOCKET_WRAPPER_LIBRARY, and defines the target socket_wrapper_noop.
find_package(socket_wrapper 1.5.2 REQUIRED)

add_executable(enabled ../enabled.c)
target_link_libraries(enabled socket_wrapper_noop)

add_test(NAME alone COMMAND enabled)
set_tests_properties(alone PROPERTIES PASS_REGULAR_EXPRESSION "^off")

file(MAKE_DIRECTORY ${CMAKE_BINARY_DIR}/net)
add_test(NAME wrapped COMMAND enabled)
set_tests_properties(wrapped PROPERTIES
    PASS_REGULAR_EXPRESSION "^on"
    ENVIRONMENT "LD_PRELOAD=${SOCKET_WRAPPER_LIBRARY};SOCKET_WRAPPER_DIR=${CMAKE_BINARY_DIR}/net")
