/* Preloaded into fsx, this sends every second mapping of its file through another mount: to $OTHER_PATH. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

void *mmap(void *at, size_t len, int protection, int flags, int fd, off_t offset) {
    static unsigned turn;
    int other = -1;
    if (fd >= 0 && flags & MAP_SHARED && turn++ % 2) {
        other = open(getenv("OTHER_PATH"), protection & PROT_WRITE ? O_RDWR : O_RDONLY);
        if (other < 0) abort();
    }
    void *mapping = (void *)syscall(SYS_mmap, at, len, protection, flags, other < 0 ? fd : other, offset);
    if (other >= 0) close(other);
    return mapping;
}

void *mmap64(void *at, size_t len, int protection, int flags, int fd, off64_t offset) {
    return mmap(at, len, protection, flags, fd, offset);
}
