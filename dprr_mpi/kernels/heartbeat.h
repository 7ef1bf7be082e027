/* A thread that touches a file at intervals, until a byte arrives on a pipe. */
#ifndef DPRR_HEARTBEAT_H
#define DPRR_HEARTBEAT_H

#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/time.h>
#include <unistd.h>

typedef struct {
    const char *path;
    int milliseconds, stop; /* `stop` is the pipe's reading end */
    pthread_t thread;
    pid_t process;
} beat_t;

static void *keep_touching(void *argument) {
    const beat_t *beat = (const beat_t *)argument;
    struct pollfd stop = {beat->stop, POLLIN, 0};
    while (poll(&stop, 1, beat->milliseconds) <= 0) utimes(beat->path, NULL);
    return NULL;
}

/* Returns 0 or an errno. The thread blocks all signals, which so reach Python's own threads. */
static int start_beat(beat_t *beat) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    beat->process = getpid();
    const int error = pthread_create(&beat->thread, NULL, keep_touching, beat);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

static void join_beat(beat_t *beat) {
    if (beat->process == getpid()) pthread_join(beat->thread, NULL); /* a fork has no thread */
}

#endif
