/* Carries packets between two tun devices, each direction late by the same time.
 *
 *     relay FD FD
 *
 * Standard input sets the one-way delay: a native uint32_t of microseconds, echoed on standard output
 * once it holds. Its end ends the relay. Packets are opaque, and are neither reordered nor dropped. */
#include <err.h>
#include <poll.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define NS_PER_S 1000000000
#define NS_PER_US 1000
#define MAX_PACKET_BYTES (1 << 17)
#define MAX_QUEUED_BYTES (256 << 20)

typedef struct Packet {
    struct Packet *next;
    int64_t due_ns;
    size_t size;
    char bytes[];
} Packet;

typedef struct {
    int from, to;
    Packet *head, *tail;
    size_t queued_bytes;
} Direction;

static int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * NS_PER_S + now.tv_nsec;
}

static void receive(Direction *direction, int64_t delay_ns)
{
    static char buffer[MAX_PACKET_BYTES];
    ssize_t size = read(direction->from, buffer, sizeof buffer);
    if (size < 0)
        err(EXIT_FAILURE, "read a packet");
    Packet *packet = malloc(sizeof *packet + (size_t)size);
    if (!packet)
        err(EXIT_FAILURE, "queue a packet");
    *packet = (Packet){.due_ns = now_ns() + delay_ns, .size = (size_t)size};
    memcpy(packet->bytes, buffer, packet->size);
    *(direction->head ? &direction->tail->next : &direction->head) = packet;
    direction->tail = packet;
    direction->queued_bytes += packet->size;
}

/* Sends what is due, and returns how long the next packet has to wait. */
static int64_t deliver(Direction *direction)
{
    while (direction->head) {
        Packet *packet = direction->head;
        int64_t wait_ns = packet->due_ns - now_ns();
        if (wait_ns > 0)
            return wait_ns;
        if (write(direction->to, packet->bytes, packet->size) < 0)
            warn("write a packet");
        direction->head = packet->next;
        direction->queued_bytes -= packet->size;
        free(packet);
    }
    return NS_PER_S;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(2, "usage: relay FD FD");
    int near = (int)strtol(argv[1], NULL, 10);
    int far = (int)strtol(argv[2], NULL, 10);
    Direction directions[2] = {{.from = near, .to = far}, {.from = far, .to = near}};
    struct pollfd polls[3] = {{.fd = near}, {.fd = far}, {.fd = STDIN_FILENO, .events = POLLIN}};
    uint32_t delay_us = 0;
    prctl(PR_SET_TIMERSLACK, 1UL);

    for (;;) {
        int64_t wait_ns = NS_PER_S;
        for (int i = 0; i < 2; i++) {
            if (polls[i].revents)
                receive(&directions[i], (int64_t)delay_us * NS_PER_US);
            int64_t next_ns = deliver(&directions[i]);
            wait_ns = next_ns < wait_ns ? next_ns : wait_ns;
            polls[i].events = directions[i].queued_bytes < MAX_QUEUED_BYTES ? POLLIN : 0;
        }
        if (ppoll(polls, 3, &(struct timespec){wait_ns / NS_PER_S, wait_ns % NS_PER_S}, NULL) < 0)
            err(EXIT_FAILURE, "poll");
        if (polls[2].revents && (read(STDIN_FILENO, &delay_us, sizeof delay_us) != sizeof delay_us ||
                                 write(STDOUT_FILENO, &delay_us, sizeof delay_us) != sizeof delay_us))
            return EXIT_SUCCESS;
    }
}
