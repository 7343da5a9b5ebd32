/* For a Python installation without libpython, whose C API exists only in the executable.
 * build_host.py links this file and host.c into a library, and preloads it into that executable.
 * glibc then calls the main function of host.c instead of Python's.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>

typedef int main_function(int, char **);
typedef int start_function(main_function *, int, char **, void *, void *, void *, void *);

main_function host_main; /* host.c is compiled with -Dmain=host_main */

int __libc_start_main(main_function *python_main, int argc, char **argv, void *init, void *fini,
                      void *loader_fini, void *stack_end) {
    (void)python_main;
    unsetenv("LD_PRELOAD"); /* child processes run their own main function */
    start_function *start = (start_function *)dlsym(RTLD_NEXT, "__libc_start_main");
    return start(host_main, argc, argv, init, fini, loader_fini, stack_end);
}
